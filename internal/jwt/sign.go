package jwt

import (
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // x5t is defined as SHA-1, and only names a certificate
	"crypto/sha256"
	"encoding/base64"
	"errors"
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

// times returns the claims that are times, as offsets from now. A configured
// one is a duration, for issuers that allow less than the defaults.
func times(claims map[string]string) (map[string]time.Duration, error) {
	offsets := map[string]time.Duration{"iat": -backdate, "exp": validity}
	for _, name := range []string{"iat", "exp"} {
		if text, ok := claims[name]; ok {
			var err error
			if offsets[name], err = time.ParseDuration(text); err != nil {
				return nil, fmt.Errorf("claim %s is set at each fetch; give it as a duration from then, such as -10s or 1m", name)
			}
		}
	}
	offsets["nbf"] = offsets["iat"]
	return offsets, nil
}

// CheckClaims refuses what [Key.Sign] cannot take.
func CheckClaims(claims map[string]string) error {
	if claims["nbf"]+claims["jti"] != "" {
		return errors.New("the claims nbf and jti are set at each fetch; leave them out")
	}
	_, err := times(claims)
	return err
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

	offsets, err := times(claims)
	if err != nil {
		return "", err
	}
	payload := map[string]any{"jti": rand.Text()}
	for name, value := range claims {
		if value != "" {
			payload[name] = value
		}
	}
	now := time.Now()
	for name, offset := range offsets {
		payload[name] = now.Add(offset).Unix()
	}
	return jwt.Signed(signer).Claims(payload).Serialize()
}
