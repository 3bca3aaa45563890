package caddytest

import (
	"context"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/harness"
)

func TestGuards(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		api := serve(t, echo)
		// What reverse_proxy is told to hide must still count.
		route := func(options string) string {
			return m.route("api", options, api.URL, "header_up -Origin", "header_up -Sec-*", "header_up X-Real-IP {remote_host}")
		}
		c := newCaddy(t)
		site := block("handle /open", route("allow_from any\nallow_origins https://app.example.com")) +
			block("handle /ranges", route("allow_from 203.0.113.0/24")) + block("handle", route(""))
		c.start(named("source static t1"), "bind 127.0.0.1 unix/"+c.Path("site.sock")+"\n"+site)

		for _, headers := range [][]string{
			{"X-Forwarded-For", "203.0.113.7"},
			{"X-Forwarded-For", "10.0.0.1, 203.0.113.7"},
			{"X-Forwarded-For", "10.0.0.1", "X-Forwarded-For", "2001:db8::1"},
			{"X-Forwarded-For", "203.0.113.7", "Connection", "X-Forwarded-For"},
			{"X-Real-IP", "203.0.113.7"},
			{"Forwarded", "for=203.0.113.7"},
			{"Sec-Fetch-Site", "cross-site"},
			{"Origin", "https://app.example.com"},
		} {
			contains(t, c.want(403, "/", headers...).Header.Get("Proxy-Status"), "error=http_request_denied")
		}
		c.want(403, "/ranges", "X-Forwarded-For", "203.0.113.7") // from a proxy that is not trusted
		c.want(403, "/open", "Origin", "https://other.example.com")
		trace := harness.Send(http.MethodTrace, c.URL, nil)
		equal(t, "TRACE", trace.Status, 405)
		contains(t, trace.Header.Get("Proxy-Status"), "TRACE")
		equal(t, "requests at the upstream", api.Requests.Load(), 0)

		c.want(200, "/", "X-Forwarded-For", "10.0.0.1, 192.168.1.1")
		c.want(200, "/", "Origin", c.URL)
		c.want(200, "/open", "X-Forwarded-For", "203.0.113.7", "Origin", "https://app.example.com", "Sec-Fetch-Site", "cross-site")
		socket := &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("unix", c.Path("site.sock"))
		}}}
		req, _ := http.NewRequest(http.MethodGet, c.URL, nil)
		equal(t, "over a Unix socket", harness.Do(socket, req).Status, 200)

		c = start(t, named("source static t1")+block("servers", "trusted_proxies static 127.0.0.1", "client_ip_headers X-Client"), site)
		c.want(200, "/ranges", "X-Client", "203.0.113.7")
		c.want(403, "/", "X-Client", "203.0.113.7")
	})
}

func TestStamps(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		const token = "a+b&{env.SECRET}"
		api := serve(t, echo)
		c := newCaddy(t, "TENANT=acme", "TOKEN="+token)
		var site strings.Builder
		for path, options := range map[string]string{
			"/default": "",
			"/headers": "header x-api-key {token}\nheader X-Tenant \"{env.TENANT} {literal}\"",
			"/query":   "query key",
			"/basic":   "basic user",
			"/keep":    "keep_existing",
		} {
			site.WriteString(block("handle "+path, m.route("api", options, api.URL)))
		}
		site.WriteString(block("handle /optional", m.route("", "source static {env.UNSET}\noptional", api.URL)))
		c.start(named("source static {env.TOKEN}"), site.String())

		got := c.want(200, "/default", "Authorization", "mine", "Authorization", "mine", "Connection", "keep-alive, authorization").Body
		contains(t, got, "Authorization: Bearer "+token+"\r\n")
		lacks(t, got, "mine")

		got = c.want(200, "/headers", "X-Api-Key", "mine", "Connection", "X-Api-Key,X-Tenant").Body
		contains(t, got, "X-Api-Key: "+token, "X-Tenant: acme {literal}")
		lacks(t, got, "mine", "Authorization")

		contains(t, c.want(200, "/query?z=%20&key=mine&%6bey=mine&a").Body, "GET /query?z=%20&a&key=a%2Bb%26%7Benv.SECRET%7D\r\n")
		contains(t, c.want(200, "/basic").Body, "Basic "+base64.StdEncoding.EncodeToString([]byte("user:"+token)))
		contains(t, c.want(200, "/keep", "Authorization", "mine").Body, "Authorization: mine")
		contains(t, c.want(200, "/keep").Body, token)
		lacks(t, c.want(200, "/optional", "Authorization", "mine").Body, "Authorization")
	})
}

func TestRedirectDoesNotShowAQueryStamp(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		api := serve(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Link", "</dir?"+r.URL.RawQuery+"&page=2>; rel=next")
			http.Redirect(w, r, "/dir/?"+r.URL.RawQuery, http.StatusMovedPermanently)
		})
		c := start(t, "", m.route("", "source static canary\nquery key", api.URL))
		header := c.want(301, "/dir?a=1").Header
		equal(t, "Link", header.Get("Link"), "</dir?a=1&page=2>; rel=next")
		lacks(t, fmt.Sprint(header), "canary")
	})
}

func TestErrorRouteCanSendTheBodyElsewhere(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		backup := serve(t, harness.Digest)
		c := start(t, "", m.route("", "source static t1", harness.FreeAddress())+block("handle_errors", "reverse_proxy "+backup.URL))
		equal(t, "body", harness.Send(http.MethodPost, c.URL, strings.NewReader("body")).Body, sum([]byte("body")))
	})
}

func TestUnstampedRequestIsNoRejection(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		api := upstream(t, issuer.Valid, nil)
		c := start(t, "", m.route("", oauth2(issuer.Front)+"start required\nkeep_existing", api.URL))
		c.want(401, "/", "Authorization", "Bearer mine")
		equal(t, "attempts", api.Requests.Load(), 1)
		equal(t, "fetches", issuer.Fetches(), 1)
	})
}

func TestFirstStampOfAFieldWins(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		first, second := fosite(t, time.Hour), fosite(t, time.Hour)
		api := upstream(t, first.Valid, echo)
		c := start(t, named(oauth2(first.Front), "start required"), block("route",
			"upstream_auth api",
			block("upstream_auth", "source static k1", "header X-Key {token}", "replay {\nmatch status 403\n}"),
			m.route("", oauth2(second.Front)+"start required", api.URL),
		))
		first.Revoke()
		contains(t, c.want(200, "/").Body, "X-Key: k1")
		equal(t, "fetches", fmt.Sprint(first.Fetches(), second.Fetches()), "2 1")
	})
}

func TestStampReachesOnlyTheProxyBesideIt(t *testing.T) {
	t.Parallel()
	api := serve(t, echo)
	auth := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			w.WriteHeader(http.StatusConflict)
		}
	})
	c := start(t, named("source static t1"), "upstream_auth api\nreverse_proxy "+api.URL+"\n"+
		block("forward_auth "+auth.URL, "uri /")+block("handle /other", "reverse_proxy "+api.URL))
	contains(t, c.want(200, "/").Body, "Bearer t1")
	lacks(t, c.want(200, "/other").Body, "Bearer")
}

func TestErrorRoutesSeeTheRequestAsItCame(t *testing.T) {
	t.Parallel()
	c := start(t, named("source static canary"),
		directive.route("api", "query key\nheader Authorization {token}", harness.FreeAddress())+
			block("handle_errors", `respond "{err.status_code} {header.Authorization} {uri}" 418`))
	equal(t, "after the proxy failed", c.want(418, "/?a=1", "Authorization", "mine").Body, "502 mine /?a=1")
	denied := c.want(418, "/", "Sec-Fetch-Site", "cross-site")
	equal(t, "after a refusal", denied.Body, "403  /")
	contains(t, denied.Header.Get("Proxy-Status"), "allow_origins")
}
