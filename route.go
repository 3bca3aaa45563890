package upstreamauth

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/guard"
	"github.com/upstream-auth/caddy-upstream-auth/internal/stamp"
)

// Route is what the handler and the transport have in common: which credential
// to stamp, how, for whom, and what to do when it is rejected.
type Route struct {
	// The name of a credential in the upstream_auth app. Without one, the
	// credential is given inline.
	Name string `json:"credential,omitempty"`

	Credential

	// The headers to stamp, with {token} for the token. Default, if there is
	// no other stamp: Authorization "Bearer {token}".
	Headers http.Header `json:"headers,omitempty"`

	// A query parameter to put the token in.
	Query string `json:"query,omitempty"`

	// A user whose Basic password is the token. It may be empty.
	Basic *string `json:"basic,omitempty"`

	// Leaves a request that has a credential of its own as it is. By default
	// that credential is replaced.
	KeepExisting bool `json:"keep_existing,omitempty"`

	// Passes a request on unstamped when there is no credential. By default it gets 503.
	Optional bool `json:"optional,omitempty"`

	// Who may use the route: IP ranges, "private_ranges" or "any". Default:
	// private_ranges, where the peer and every forwarded address must be
	// loopback, private or a Unix socket.
	AllowFrom []string `json:"allow_from,omitempty"`

	// The other sites whose pages may use the route, such as
	// https://app.example.com. Default: none.
	AllowOrigins []string `json:"allow_origins,omitempty"`

	// What counts as a rejection, and how the request is sent again.
	Replay Replay `json:"replay,omitzero"`

	app    *App
	guard  guard.Guard
	form   *stamp.Form
	replay replayRules
}

var errNoCredential = errors.New("no credential; give the name of one from the global options, or a block with a source")

func (r *Route) hasInline() bool { return !reflect.DeepEqual(r.Credential, Credential{}) }

// check finds the mistakes that need no other module to be found.
func (r *Route) check() error {
	if r.Name != "" && r.hasInline() {
		return fmt.Errorf("credential %s is set up in the global options; its sources and settings cannot be given here", r.Name)
	}
	_, guardErr := guard.New(r.AllowFrom, r.AllowOrigins)
	_, formErr := stamp.NewForm(r.Headers, r.Basic, r.Query)
	_, policyErr := r.policy()
	return cmp.Or(guardErr, formErr, policyErr, r.Replay.check())
}

// compile sets up a route that has passed its check.
func (r *Route) compile(extra []Match) {
	r.guard, _ = guard.New(r.AllowFrom, r.AllowOrigins)
	r.form, _ = stamp.NewForm(r.Headers, r.Basic, r.Query)
	r.replay = r.Replay.rules(extra)
}

func (r *Route) provision(ctx caddy.Context, extra []Match) error {
	r.compile(extra)
	app, err := ctx.App(appName)
	if err == nil {
		r.app = app.(*App)
	}
	return err
}

// ownLender returns the lender of the route's own credential, named or inline.
func (r *Route) ownLender(ctx caddy.Context, wants credential.Yield) (*lender, error) {
	if r.Name != "" {
		return r.namedLender(r.Name, wants)
	}
	e, err := r.app.register(ctx, "", &r.Credential)
	if err != nil {
		return nil, fmt.Errorf("inline credential: %w", err)
	}
	return newLender(r, e, wants)
}

func (r *Route) namedLender(name string, wants credential.Yield) (*lender, error) {
	e, err := r.app.find(name)
	if err != nil {
		return nil, err
	}
	return newLender(r, e, wants)
}

// lender is one credential on one route.
type lender struct {
	route *Route
	entry *entry
	wants credential.Yield
	last  atomic.Pointer[rendering]
}

// rendering is a credential as it goes on a request, rendered once for all of them.
type rendering struct {
	held   *held
	values [][]string // for each field of the form
	err    error      // a *refusal
}

var mismatches = map[credential.Yield]error{
	credential.Tokens: errors.New("the credential is AWS keys, which sign a request and cannot be stamped; use reverse_proxy with transport upstream_auth and sigv4"),
	credential.Keys:   errors.New("sigv4 needs AWS keys, and the credential is a token; use source aws, or remove sigv4"),
}

func newLender(r *Route, e *entry, wants credential.Yield) (*lender, error) {
	if slices.ContainsFunc(e.chain, func(l *link) bool { return l.traits.Yields != credential.Either && l.traits.Yields != wants }) {
		return nil, fmt.Errorf("credential %s: %w", e.name, mismatches[wants])
	}
	if _, err := r.form.Render("token"); err != nil {
		return nil, fmt.Errorf("stamp: %w", err)
	}
	return &lender{route: r, entry: e, wants: wants}, nil
}

func (l *lender) stampFor(h *held) *rendering {
	last := l.last.Load()
	if last != nil && last.held == h && (last.err == nil || !l.fits(h)) {
		return last
	}

	s := &rendering{held: h}
	cause := mismatches[l.wants]
	shown := cause.Error()
	if l.fits(h) {
		s.values, cause = l.route.form.Render(h.Token)
		shown = "a placeholder of the stamp has no value"
	}
	if cause != nil {
		s.err = &refusal{status: http.StatusServiceUnavailable, cause: shown}
	}
	if l.last.CompareAndSwap(last, s) && cause != nil && (last == nil || last.err == nil) {
		l.entry.log().Error("the credential cannot be stamped", zap.String("error", cause.Error()))
	}
	return s
}

func (l *lender) fits(h *held) bool { return (h.AWS.AccessKeyID != "") == (l.wants == credential.Keys) }
