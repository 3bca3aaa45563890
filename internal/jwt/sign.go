package jwt

import (
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // x5t is defined as SHA-1, and only names a certificate
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

const (
	// An issuer whose clock is behind refuses a JWT from its future.
	backdate = time.Minute

	// GitHub allows ten minutes by its own clock.
	validity = 5 * time.Minute
)

// CheckClaims refuses the claims that [Key.Sign] sets anew each time.
func CheckClaims(claims map[string]string) error {
	for _, name := range []string{"iat", "nbf", "exp", "jti"} {
		if _, ok := claims[name]; ok {
			return fmt.Errorf("claim %s is set at each fetch; leave it out", name)
		}
	}
	return nil
}

// Sign returns a new JWT, with its own jti. Empty claims are left out.
func (k *Key) Sign(claims map[string]string) (string, error) {
	header := new(jose.SignerOptions).WithType("JWT")
	if k.ID != "" {
		header.WithHeader("kid", k.ID)
	}
	if k.Certificate != nil {
		short, long := sha1.Sum(k.Certificate.Raw), sha256.Sum256(k.Certificate.Raw) //nolint:gosec // see the import
		header.WithHeader("x5t", base64.RawURLEncoding.EncodeToString(short[:]))
		header.WithHeader("x5t#S256", base64.RawURLEncoding.EncodeToString(long[:]))
	}
	signer, err := jose.NewSigner(k.signing, header)
	if err != nil {
		return "", fmt.Errorf("signing a JWT with %s: %w", k.signing.Algorithm, err)
	}

	now := time.Now()
	issued := now.Add(-backdate).Unix()
	payload := map[string]any{"iat": issued, "nbf": issued, "exp": now.Add(validity).Unix(), "jti": rand.Text()}
	for name, value := range claims {
		if value != "" {
			payload[name] = value
		}
	}
	return jwt.Signed(signer).Claims(payload).Serialize()
}
