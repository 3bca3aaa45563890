package caddytest

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/harness"
	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/idp"
)

func randomBody(seed, size int) []byte {
	body := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(body)
	return body
}

func TestRevocationUnderConcurrentPosts(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		api := upstream(t, issuer.Valid, nil)
		c := start(t, "", m.route("", oauth2(issuer.Front), api.URL))
		c.want(200, "/")

		issuer.Revoke()
		noneFailed(t, harness.Burst(100, func(i int) harness.Response {
			body := randomBody(i, 64<<10)
			res := harness.Send(http.MethodPost, c.URL, bytes.NewReader(body))
			equal(t, "body", res.Body, sum(body))
			equal(t, "header of the discarded response", res.Header.Get("WWW-Authenticate"), "")
			return res
		}))
		equal(t, "fetches", issuer.Fetches(), 2)
	})
}

func TestPathThatAlwaysRejects(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		api := upstream(t, issuer.Valid, nil)
		c := start(t, "", m.route("", oauth2(issuer.Front), api.URL))
		c.want(200, "/")

		stop := harness.Steady(c.URL+"/a", c.URL+"/b")
		var wg sync.WaitGroup
		end := time.Now().Add(10 * time.Second)
		for range 3 {
			wg.Go(func() {
				for ; time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
					res := harness.Get(c.URL + "/forbidden")
					equal(t, "answer", fmt.Sprint(res.Status, " ", res.Body), "401 rejected by the upstream\n")
				}
			})
		}
		wg.Wait()
		atMost(t, "extra fetches", issuer.Fetches()-1, 3)

		issuer.Revoke() // while the path cools down
		c.want(200, "/c")
		noneFailed(t, stop())
	})
}

func TestReplayedBodies(t *testing.T) {
	const limit = 100_000
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		api := serve(t, func(w http.ResponseWriter, r *http.Request) {
			switch {
			case issuer.Valid(harness.Bearer(r)):
				harness.Digest(w, r)
			case strings.HasPrefix(r.URL.Path, "/early"):
				_ = http.NewResponseController(w).EnableFullDuplex()
				w.Header().Set("Content-Length", "0")
				w.WriteHeader(http.StatusUnauthorized)
				_ = http.NewResponseController(w).Flush()
				_, _ = io.Copy(io.Discard, r.Body)
			default:
				_, _ = io.Copy(io.Discard, r.Body)
				w.WriteHeader(http.StatusUnauthorized)
			}
		})
		// So many revocations with no replay would start the shared cooldown.
		options := oauth2(issuer.Front) + "cooldown 1ms 1ms\n" + block("replay", fmt.Sprint("max_body ", limit), "methods GET post")
		c := start(t, "", m.route("", options, api.URL))
		c.want(200, "/")

		for _, tt := range []struct {
			name, method string
			size         int
			chunked      bool
			want         int
		}{
			{"empty", "POST", 0, false, 200},
			{"chunked", "POST", 50_000, true, 200},
			{"at-the-limit", "POST", limit, false, 200},
			{"past-the-limit", "POST", limit + 1, false, 401},
			{"chunked-at-the-limit", "POST", limit, true, 200},
			{"chunked-past-the-limit", "POST", limit + 1, true, 401},
			{"early", "POST", limit, false, 200},
			{"other-method", "PUT", 10, false, 401},
			{"early-chunked", "POST", limit, true, 200},
		} {
			issuer.Revoke()
			fetches, body := issuer.Fetches(), randomBody(1, tt.size)
			// The second half comes only after the rejection has had its effect.
			rest := readerFunc(func([]byte) (int, error) {
				harness.Eventually(func() bool { return !strings.HasPrefix(tt.name, "early") || issuer.Fetches() > fetches })
				return 0, io.EOF
			})
			req, _ := http.NewRequest(tt.method, c.URL+"/"+tt.name, io.MultiReader(bytes.NewReader(body[:tt.size/2]), rest, bytes.NewReader(body[tt.size/2:])))
			if !tt.chunked {
				req.ContentLength = int64(tt.size)
			}
			if tt.size == 0 {
				req.Body = nil
			}
			res := harness.Do(harness.Client, req)
			equal(t, tt.name, res.Status, tt.want)
			if tt.want == 200 {
				equal(t, tt.name, res.Body, sum(body))
			}
			eventually(t, tt.name+" to renew the credential", func() bool { return issuer.Fetches() == fetches+1 })
			c.want(200, "/")
		}
	})
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestReplayIsTheSameRequest(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		attempts := make(chan string, 10)
		api := serve(t, func(w http.ResponseWriter, r *http.Request) {
			valid := issuer.Valid(harness.Bearer(r))
			r.Header.Del("Authorization")
			attempts <- fmt.Sprint(r.Method, " ", r.RequestURI, " ", r.Header, harness.Sum(r.Body))
			if !valid {
				w.Header().Set("Set-Cookie", "discarded=1")
				w.Header().Set("Trailer", "X-Discarded")
				http.Error(w, "discarded", http.StatusUnauthorized)
				w.Header().Set("X-Discarded", "1")
			}
		})
		// Each of these would show if it ran twice on one request, or not at all.
		rewrites := "rewrite * /v1{uri}\nmethod PUT\nrequest_header +X-Added 1\nrequest_header X-Edit a ab\nheader +X-Inner 1\n"
		site := block("route", rewrites, m.route("api", "", api.URL))
		if m == directive {
			site = block("route", "upstream_auth api", block("handle /path*", rewrites, "reverse_proxy "+api.URL), block("handle", "respond 404"))
		}
		c := start(t, named(oauth2(issuer.Front), "start required"), "header X-Outer 1\n"+site)

		issuer.Revoke()
		res := harness.Send(http.MethodPost, c.URL+"/path?q=%20", strings.NewReader("body"), "X-Edit", "a")
		if res.Status != http.StatusOK || len(attempts) != 2 {
			t.Fatalf("status %d after %d attempts", res.Status, len(attempts))
		}
		first := <-attempts
		contains(t, first, "PUT /v1/path?q=%20", "X-Added:[1]", "X-Edit:[ab]")
		equal(t, "the replay", <-attempts, first)
		contains(t, fmt.Sprint(res.Header), "X-Outer:[1]", "X-Inner:[1]", "Via:[1.1 Caddy]")
		lacks(t, strings.ToLower(fmt.Sprint(res)), "discarded")
	})
}

func TestOtherStatusesNeedAMatch(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		api := serve(t, func(w http.ResponseWriter, r *http.Request) {
			switch {
			case issuer.Valid(harness.Bearer(r)):
			case r.URL.RawQuery == "redirect":
				http.Redirect(w, r, "/login", http.StatusFound)
			case r.URL.RawQuery == "arcgis":
				w.WriteHeader(499)
			default:
				w.WriteHeader(http.StatusForbidden)
			}
		})
		matches := block("replay", "match status 403 499", block("match", "status 3xx", "header Location /login*"))
		c := start(t, named(oauth2(issuer.Front), "start required"),
			block("handle /match", m.route("api", matches, api.URL))+block("handle", m.route("api", "", api.URL)))

		for query, status := range map[string]int{"": 403, "?redirect": 302, "?arcgis": 499} {
			issuer.Revoke()
			c.want(status, "/"+query)
			c.want(200, "/match"+query)
		}
		equal(t, "fetches", issuer.Fetches(), 4)
	})
}

func TestReplayOffStillRenews(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		api := upstream(t, issuer.Valid, nil)
		c := start(t, "", m.route("", oauth2(issuer.Front)+"start required\nreplay off", api.URL))
		issuer.Revoke()
		c.want(401, "/")
		equal(t, "attempts", api.Requests.Load(), 1)
		name := c.status().Name
		equal(t, "skipped", c.Metric(`caddy_upstream_auth_replays_total{credential="`+name+`",result="skipped"}`), 1)
		c.until(200)
	})
}

func TestNewTokensRejectedForAWhile(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := closing(t, idp.NewScripted(idp.Plain))
		api := upstream(t, func(token string) bool {
			age, _ := issuer.Age(token)
			return age > 2*time.Second
		}, nil)
		c := start(t, "", m.route("", oauth2(issuer.Front)+"start lazy\n"+block("replay", "max 3", "interval 1s"), api.URL))
		c.want(200, "/")
		atMost(t, "fetches", issuer.Fetches(), 2)
	})
}

func TestNewTokenKillsTheOldOnTwoRoutes(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := closing(t, idp.NewScripted(idp.Plain))
		var arrived atomic.Int64
		renewed := make(chan struct{})
		api := upstream(t, func(token string) bool {
			arrived.Add(1)
			<-renewed
			return issuer.Valid(token)
		}, nil)
		route := m.route("", oauth2(issuer.Front)+"persist off", api.URL)
		c := start(t, named(oauth2(issuer.Front), "persist off"), block("handle /0", route)+block("handle /1", route))

		go func() {
			defer close(renewed)
			harness.Eventually(func() bool { return arrived.Load() == 10 })
			c.Admin(http.MethodPost, credentials+"/api/refresh")
		}()
		noneFailed(t, harness.Burst(10, func(i int) harness.Response { return harness.Get(fmt.Sprint(c.URL, "/", i%2)) }))
		equal(t, "fetches", issuer.Fetches(), 2)
		equal(t, "credentials", len(c.statuses()), 1)
	})
}

func TestSwappedFileIsReadAtOnceAfterARejection(t *testing.T) {
	t.Parallel()
	var current atomic.Value
	current.Store("t1")
	api := upstream(t, func(token string) bool { return token == current.Load() }, nil)
	c := newCaddy(t)
	link := func(target string) {
		must(t, os.Symlink(target, c.Path("link.new")))
		must(t, os.Rename(c.Path("link.new"), c.Path("link")))
	}
	link(c.write("first", "t1\n"))
	c.start(named(block("source file "+c.Path("link"), "poll 1h")), directive.route("api", "", api.URL))
	c.want(200, "/")

	link(c.write("second", "t2\n"))
	current.Store("t2")
	c.want(200, "/")
}

func TestCommandIsToldOfARejection(t *testing.T) {
	t.Parallel()
	api := upstream(t, func(token string) bool { return token == "forced-1" }, nil)
	c := start(t, named("source exec sh -c `echo forced-$UPSTREAM_AUTH_FORCE`"), directive.route("api", "", api.URL))
	c.want(200, "/")
	equal(t, "attempts", api.Requests.Load(), 2)
}

func TestEndlessRejectionIsCutOff(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		api := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if !issuer.Valid(harness.Bearer(r)) {
				w.WriteHeader(http.StatusUnauthorized)
				for ; r.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
					fmt.Fprint(w, "no")
					_ = http.NewResponseController(w).Flush()
				}
			}
		})
		c := start(t, "", m.route("", oauth2(issuer.Front)+"start required", api.URL))
		issuer.Revoke()
		equal(t, "body", c.want(200, "/").Body, "")
	})
}
