// Package idp runs authorization servers on loopback: real ones, embedded, and
// a scripted one for what real ones will not do.
package idp

import (
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// The client and the user that every server knows. The secret needs encoding.
const (
	ClientID     = "gateway"
	ClientSecret = "canary-a+b/c=!secret"
	Username     = "service-user"
	Password     = `canary-"pass\word&{x}`
)

// Front is a server's listener. It counts token requests, and can disturb them.
type Front struct {
	*httptest.Server

	fetches atomic.Int64
	mu      sync.Mutex
	fault   Fault
	healed  chan struct{}
}

// Fault is what happens to token requests.
type Fault struct {
	// Status, if set, is answered in the server's place.
	Status int

	// Delay comes before the server sees the request.
	Delay time.Duration

	// Hang holds the request until the next fault is set.
	Hang bool

	// HoldAnswer lets the server act, and holds its answer likewise.
	HoldAnswer bool
}

func newFront(server http.Handler) *Front {
	f := &Front{healed: make(chan struct{})}
	f.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/token") {
			f.serveToken(server, w, r)
		} else {
			server.ServeHTTP(w, r)
		}
	}))
	return f
}

func (f *Front) serveToken(server http.Handler, w http.ResponseWriter, r *http.Request) {
	// Only once the body is read does the context show that the client has left.
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(strings.NewReader(string(body)))
	f.mu.Lock()
	fault, healed := f.fault, f.healed
	f.mu.Unlock()
	wait := func() bool {
		select {
		case <-healed:
		case <-r.Context().Done():
		}
		return r.Context().Err() == nil
	}

	answer := httptest.NewRecorder()
	if fault.HoldAnswer {
		server.ServeHTTP(answer, r)
	}
	f.fetches.Add(1)
	time.Sleep(fault.Delay)
	switch {
	case (fault.Hang || fault.HoldAnswer) && !wait():
	case fault.Status != 0:
		w.WriteHeader(fault.Status)
	case fault.HoldAnswer:
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = answer.Body.WriteTo(w)
	default:
		server.ServeHTTP(w, r)
	}
}

// Disturb sets the fault, and lets go of the requests that the last one held.
func (f *Front) Disturb(fault Fault) {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.healed)
	f.fault, f.healed = fault, make(chan struct{})
}

// Heal ends the fault.
func (f *Front) Heal() { f.Disturb(Fault{}) }

// Fetches counts the token requests that have arrived.
func (f *Front) Fetches() int { return int(f.fetches.Load()) }

// TokenURL is the token endpoint.
func (f *Front) TokenURL() string { return f.URL + "/oauth/token" }

// Close stops the server.
func (f *Front) Close() {
	f.Heal()
	f.CloseClientConnections()
	f.Server.Close()
}
