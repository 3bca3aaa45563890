package upstreamauth

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
)

// freshRoute returns a route whose credential is fresh, with the refresher's
// lock held: anything that took it would hang.
func freshRoute(tb testing.TB) *lender {
	b := newBinding(tb, Credential{}, &link{source: &scripted{script: lasting(time.Hour)}})
	b.refresher = newRefresher(&b.policy, 1)
	b.refresher.attach(b)
	if err := b.refresher.firstFetch(tb.Context()); err != nil {
		tb.Fatal(err)
	}
	route := new(Route)
	route.compile(nil)
	l, err := newLender(route, &entry{binding: b}, credential.Tokens)
	if err != nil {
		tb.Fatal(err)
	}
	b.refresher.mu.Lock()
	tb.Cleanup(func() {
		b.refresher.mu.Unlock()
		_ = b.refresher.Destruct()
	})
	return l
}

type nullWriter http.Header

func (w nullWriter) Header() http.Header       { return http.Header(w) }
func (nullWriter) Write(p []byte) (int, error) { return len(p), nil }
func (nullWriter) WriteHeader(int)             {}

type nullTransport struct{ res http.Response }

func (t *nullTransport) RoundTrip(*http.Request) (*http.Response, error) { return &t.res, nil }

var respond = caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
	w.WriteHeader(http.StatusOK)
	return nil
})

// freshPaths return a function that serves one small GET, as Caddy hands it over.
var freshPaths = map[string]func(*lender, http.ResponseWriter, *http.Request) func(){
	"refresher": func(l *lender, _ http.ResponseWriter, _ *http.Request) func() {
		return func() { _, _, _ = l.entry.refresher.acquire(context.Background()) }
	},
	// Caddy's own way to set a constant header, for scale.
	"request_header": func(_ *lender, w http.ResponseWriter, r *http.Request) func() {
		h := headers.Handler{Request: &headers.HeaderOps{Set: http.Header{"Authorization": {"Bearer t1"}}}}
		return func() {
			_ = h.ServeHTTP(w, r, respond)
			delete(r.Header, "Authorization")
		}
	},
	"directive": func(l *lender, w http.ResponseWriter, r *http.Request) func() {
		h := &Handler{lender: l}
		vars := l.newLoan(r.Context()).vars
		return func() {
			_ = h.ServeHTTP(w, r, respond)
			delete(vars, loanVar)
		}
	},
	"transport": func(l *lender, _ http.ResponseWriter, r *http.Request) func() {
		t := &Transport{Route: *l.route, pool: pool{fallback: l}, next: &nullTransport{http.Response{StatusCode: http.StatusOK}}}
		r = r.Clone(r.Context())
		for _, field := range []string{"X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "Via"} {
			r.Header.Set(field, "as reverse_proxy adds it")
		}
		return func() { _, _ = t.RoundTrip(r) }
	},
}

func smallGet() (http.ResponseWriter, *http.Request) {
	r := httptest.NewRequest(http.MethodGet, "/v1/items?page=2", nil)
	r.RemoteAddr = "127.0.0.1:40000"
	r.Header = http.Header{"User-Agent": {"curl/8"}, "Accept": {"*/*"}, "Accept-Encoding": {"gzip"}}
	w := nullWriter{"Server": {"Caddy"}}
	return w, caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, new(caddyhttp.Server))
}

func TestFreshPathTakesNoLockAndFewAllocations(t *testing.T) {
	l := freshRoute(t)
	for name, most := range map[string]float64{"refresher": 0, "directive": 2, "transport": 4} {
		w, r := smallGet()
		if got := testing.AllocsPerRun(100, freshPaths[name](l, w, r)); got > most {
			t.Errorf("%s: %v allocations, want at most %v", name, got, most)
		}
	}
	if served := l.entry.counts.requests[outcomeFresh].Load(); served != 202 {
		t.Errorf("%d requests were stamped", served)
	}
}

// Run it with -cpu 1 for the cost of one request, and with more to see that
// goroutines do not get in each other's way.
func BenchmarkFresh(b *testing.B) {
	for _, name := range []string{"request_header", "refresher", "directive", "transport"} {
		for _, goroutines := range []int{1, 16, 256} {
			b.Run(fmt.Sprintf("%s/goroutines=%d", name, goroutines), func(b *testing.B) {
				l := freshRoute(b)
				var wg sync.WaitGroup
				b.ReportAllocs()
				b.ResetTimer()
				for range goroutines {
					wg.Go(func() {
						w, r := smallGet()
						serve := freshPaths[name](l, w, r)
						for range b.N / goroutines {
							serve()
						}
					})
				}
				wg.Wait()
			})
		}
	}
}
