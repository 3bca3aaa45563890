package idp

import (
	"fmt"
	"net/http"
	"sync"
	"time"
)

// Scripted is an issuer with a quirk. Its tokens are t1, t2 and so on.
type Scripted struct {
	*Front

	mu     sync.Mutex
	issued []time.Time
}

// Script answers a token request. issue makes a new token.
type Script func(w http.ResponseWriter, r *http.Request, issue func() string)

// NewScripted starts an issuer.
func NewScripted(script Script) *Scripted {
	s := new(Scripted)
	s.Front = newFront(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { script(w, r, s.issue) }))
	return s
}

// Plain is the script of an issuer that gives anyone a token for an hour.
func Plain(w http.ResponseWriter, _ *http.Request, issue func() string) {
	fmt.Fprintf(w, `{"access_token":%q,"expires_in":3600}`, issue())
}

func (s *Scripted) issue() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.issued = append(s.issued, time.Now())
	return fmt.Sprint("t", len(s.issued))
}

// Age returns how old token is, and whether it is the newest.
func (s *Scripted) Age(token string) (age time.Duration, newest bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var n int
	if _, err := fmt.Sscanf(token, "t%d", &n); err != nil || n < 1 || n > len(s.issued) {
		return 0, false
	}
	return time.Since(s.issued[n-1]), n == len(s.issued)
}

// Valid accepts only the newest token.
func (s *Scripted) Valid(token string) bool {
	_, newest := s.Age(token)
	return newest
}
