package secret

import (
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"sync"
)

// Stored records are named by these digests, so their results must never change.

// Digest returns the SHA-256 of a list, in hex.
func Digest(parts ...string) string {
	h := sha256.New()
	for _, part := range parts {
		fmt.Fprintf(h, "%d:%s", len(part), part)
	}
	return hex.EncodeToString(h.Sum(nil))
}

// SlowDigest digests lists that may hold a password, so that the name of a
// record is a poor place to guess it. It remembers its last result.
type SlowDigest struct {
	mu      sync.Mutex
	in, out string
}

// Of returns the digest of parts, in hex.
func (s *SlowDigest) Of(parts ...string) string {
	const rounds = 50_000
	in := Digest(parts...)
	s.mu.Lock()
	defer s.mu.Unlock()
	if in != s.in {
		// Key fails only for sizes other than these.
		key, _ := pbkdf2.Key(sha256.New, in, []byte("caddy upstream_auth identity"), rounds, sha256.Size)
		s.in, s.out = in, hex.EncodeToString(key)
	}
	return s.out
}
