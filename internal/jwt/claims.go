// Package jwt signs assertions, and peeks into tokens without trusting them.
package jwt

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

type claims struct {
	Issuer   json.RawMessage `json:"iss"`
	Subject  json.RawMessage `json:"sub"`
	Audience json.RawMessage `json:"aud"`
	Expiry   json.Number     `json:"exp"`
}

// peek does not verify, and needs no header that a JOSE library would accept:
// the upstream is the judge of a token.
func peek(token string) (c claims, ok bool) {
	parts := strings.SplitN(token, ".", 4)
	if len(parts) != 3 {
		return claims{}, false
	}
	payload, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(parts[1], "="))
	if err != nil || json.Unmarshal(payload, &c) != nil {
		return claims{}, false
	}
	return c, true
}

// Is reports whether token is a JWT.
func Is(token string) bool {
	_, ok := peek(token)
	return ok
}

// Expiry returns a JWT's exp, or zero.
func Expiry(token string) time.Time {
	c, _ := peek(token)
	seconds, err := c.Expiry.Float64()
	if err != nil || seconds <= 0 {
		return time.Time{}
	}
	return time.Unix(int64(min(seconds, 1<<40)), 0)
}

// Subject says whom a token stands for, in a way that survives its rotation.
// An opaque token can only stand for itself.
func Subject(token string) string {
	if c, _ := peek(token); c.Subject != nil {
		return fmt.Sprintf("%s %s %s", c.Issuer, c.Subject, c.Audience)
	}
	return token
}
