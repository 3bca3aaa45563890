package jwt

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/upstream-auth/caddy-upstream-auth/internal/secret"
)

// Key signs JWTs.
type Key struct {
	// ID becomes the kid header, if set.
	ID string

	// Account is the address of a Google service account, if the key is one's.
	Account string

	// Certificate, if set, has its thumbprints put in the header.
	Certificate *x509.Certificate

	signing jose.SigningKey
}

// SharedKey returns an HS256 key.
func SharedKey(value string) (*Key, error) {
	if len(value) < 32 {
		return nil, errors.New("client_secret_jwt needs a secret of at least 32 bytes (RFC 7518, section 3.2)")
	}
	return &Key{signing: jose.SigningKey{Algorithm: jose.HS256, Key: []byte(value)}}, nil
}

// LoadKey reads a private key from a PEM, JWK or Google service-account file.
func LoadKey(r *secret.Resolver, file string) (*Key, error) {
	text, name, err := load(r, file)
	if err != nil {
		return nil, err
	}
	key, err := parseKey(r.Hide(text))
	if err != nil {
		return nil, fmt.Errorf("private key %s: %w", name, err)
	}
	return key, nil
}

// LoadCertificate reads the first certificate of a PEM file.
func LoadCertificate(r *secret.Resolver, file string) (*x509.Certificate, error) {
	text, name, err := load(r, file)
	if err != nil {
		return nil, err
	}
	block := findPEM(text, "CERTIFICATE")
	if block == nil {
		return nil, fmt.Errorf("certificate %s: no CERTIFICATE block; it must be PEM", name)
	}
	cert, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return nil, fmt.Errorf("certificate %s: %w", name, err)
	}
	return cert, nil
}

// load returns a file's text and a name for errors. A placeholder may give the
// text itself, which must not then be quoted as a path that does not exist.
func load(r *secret.Resolver, file string) (text, name string, err error) {
	const longestPath = 150
	path := r.Text(file)
	if r.Err() != nil {
		return "", "", r.Err()
	}
	if strings.Contains(path, "-----BEGIN") || strings.HasPrefix(strings.TrimSpace(path), "{") {
		return path, "given inline", nil
	}
	if name = file; len(file) > longestPath {
		name = "with a path so long that it may be the key itself"
	}
	text, err = secret.ReadText(path, name)
	return text, name, err
}

func parseKey(text string) (*Key, error) {
	if !strings.HasPrefix(strings.TrimSpace(text), "{") {
		return parsePEM(text)
	}
	var account struct {
		Email string `json:"client_email"`
		KeyID string `json:"private_key_id"`
		Key   string `json:"private_key"`
	}
	if json.Unmarshal([]byte(text), &account) == nil && account.Key != "" {
		key, err := parsePEM(account.Key)
		if err == nil {
			key.ID, key.Account = account.KeyID, account.Email
		}
		return key, err
	}
	var jwk jose.JSONWebKey
	if jwk.UnmarshalJSON([]byte(text)) != nil {
		return nil, errors.New("the JSON is neither a JWK nor a Google service account")
	}
	key, err := newKey(jwk.Key)
	if err == nil {
		key.ID = jwk.KeyID
		key.signing.Algorithm = cmp.Or(jose.SignatureAlgorithm(jwk.Algorithm), key.signing.Algorithm)
	}
	return key, err
}

func parsePEM(text string) (*Key, error) {
	block := findPEM(text, "PRIVATE KEY")
	if block == nil {
		return nil, errors.New("no PRIVATE KEY block; accepted: PEM, JWK, a Google service-account file")
	}
	if strings.HasPrefix(block.Type, "ENCRYPTED") || block.Headers["DEK-Info"] != "" {
		return nil, errors.New("it is encrypted; decrypt it with openssl pkey")
	}
	if key, err := x509.ParsePKCS8PrivateKey(block.Bytes); err == nil {
		return newKey(key)
	}
	if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
		return newKey(key)
	}
	if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
		return newKey(key)
	}
	return nil, errors.New("it is not in PKCS #8, PKCS #1 or SEC 1 form")
}

func findPEM(text, typeSuffix string) *pem.Block {
	block, rest := pem.Decode([]byte(text))
	for block != nil && !strings.HasSuffix(block.Type, typeSuffix) {
		block, rest = pem.Decode(rest)
	}
	return block
}

func newKey(private crypto.PrivateKey) (*Key, error) {
	var alg jose.SignatureAlgorithm
	switch private := private.(type) {
	case *rsa.PrivateKey:
		alg = jose.RS256
	case *ecdsa.PrivateKey:
		alg = map[int]jose.SignatureAlgorithm{256: jose.ES256, 384: jose.ES384, 521: jose.ES512}[private.Params().BitSize]
	case ed25519.PrivateKey:
		alg = jose.EdDSA
	}
	if alg == "" {
		return nil, errors.New("it is not a private RSA, P-256, P-384, P-521 or Ed25519 key")
	}
	return &Key{signing: jose.SigningKey{Algorithm: alg, Key: private}}, nil
}
