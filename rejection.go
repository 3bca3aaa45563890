package upstreamauth

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"
)

// Replay says when and how a rejected request is sent again.
type Replay struct {
	// Turns replays off. A rejection still renews the credential.
	Disabled bool `json:"disabled,omitempty"`

	// A response that matches any of these is a rejection. Default: status
	// 401, Grpc-Status 16 and, with sigv4, AWS's errors for expired keys.
	Match []Match `json:"match,omitempty"`

	// How often one request is replayed at most. Default: 1.
	Max int `json:"max,omitempty"`

	// If set, a request is replayed after this pause even with the same
	// credential, for upstreams that are slow to learn of a new one.
	Interval caddy.Duration `json:"interval,omitempty"`

	// The methods to replay. Default: all, since a rejected request was not acted on.
	Methods []string `json:"methods,omitempty"`

	// The largest body that is kept for a replay, in bytes. Default: 1 MiB.
	MaxBody int64 `json:"max_body,omitempty"`
}

// Match is a response matcher. All that it sets must hold.
type Match struct {
	caddyhttp.ResponseMatcher

	// A text within the first 4 KiB of the body. Only the transport can see it.
	Body string `json:"body,omitempty"`
}

func (r Replay) check() error {
	switch {
	case r.Max < 0, r.Interval < 0, r.MaxBody < 0:
		return errors.New("replay: a number is negative")
	case slices.ContainsFunc(r.Match, func(m Match) bool { return len(m.StatusCode)+len(m.Headers)+len(m.Body) == 0 }):
		return errors.New("replay: an empty match would make every response a rejection")
	case slices.ContainsFunc(r.Methods, func(method string) bool { return !httpguts.ValidHeaderFieldName(method) }):
		return errors.New("replay: a method is not one word, such as GET")
	}
	return nil
}

// replayRules are a [Replay] with its defaults filled in.
type replayRules struct {
	matches  []Match
	standard bool // 401 and Grpc-Status 16 are rejections too
	max      int  // zero if replays are off
	interval time.Duration
	methods  []string // nil for all
	maxBody  int64
}

// rules returns r's rules. The extra matches count only beside the default ones.
func (r Replay) rules(extra []Match) replayRules {
	rules := replayRules{matches: r.Match, interval: time.Duration(r.Interval), maxBody: cmp.Or(r.MaxBody, 1<<20)}
	if len(r.Match) == 0 {
		rules.matches, rules.standard = extra, true
	}
	if !r.Disabled {
		rules.max = cmp.Or(r.Max, 1)
	}
	for _, method := range r.Methods {
		rules.methods = append(rules.methods, strings.ToUpper(method))
	}
	return rules
}

// judge reports whether a response is a rejection by its head alone, and if
// not, which texts in its body would make it one.
func (r *replayRules) judge(status int, header http.Header) (rejected bool, texts []string) {
	if status == http.StatusSwitchingProtocols {
		return false, nil
	}
	// Caddy's header matcher allocates, and every response comes through here.
	if r.standard && (status == http.StatusUnauthorized || first(header["Grpc-Status"]) == "16") {
		return true, nil
	}
	for _, m := range r.matches {
		switch {
		case !m.Match(status, header):
		case m.Body == "":
			return true, nil
		default:
			texts = append(texts, m.Body)
		}
	}
	return false, texts
}

func hasBodyMatch(matches []Match) bool {
	return slices.ContainsFunc(matches, func(m Match) bool { return m.Body != "" })
}

func first(values []string) string {
	if len(values) == 0 {
		return ""
	}
	return values[0]
}
