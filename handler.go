package upstreamauth

import (
	"context"
	"errors"
	"maps"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/guard"
	"github.com/upstream-auth/caddy-upstream-auth/internal/replay"
)

func init() { caddy.RegisterModule(new(Handler)) }

// Handler stamps a credential on requests for the handlers after it, usually a
// reverse_proxy, and replays a request whose credential was rejected.
type Handler struct {
	Route

	lender *lender
}

// CaddyModule returns the Caddy module information.
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.upstream_auth", New: func() caddy.Module { return new(Handler) }}
}

func (h *Handler) check() error {
	if hasBodyMatch(h.Replay.Match) {
		return errors.New("replay: the directive decides before the body comes; to match a body, use transport upstream_auth")
	}
	if h.Name == "" && len(h.SourcesRaw) == 0 {
		return errNoCredential
	}
	return h.Route.check()
}

// Provision finds or registers the credential.
func (h *Handler) Provision(ctx caddy.Context) (err error) {
	if err = h.check(); err != nil {
		return err
	}
	if err = h.provision(ctx, nil); err != nil {
		return err
	}
	h.lender, err = h.ownLender(ctx, credential.Tokens)
	return err
}

// exchange is all that the handler allocates for a request.
type exchange struct {
	loan    loan
	writer  verdictWriter
	arrival *replay.Arrival
	spare   [2]string
}

// ServeHTTP stamps the request itself, not a copy, since Caddy's placeholders
// read the original. It takes the stamp off again on the way out.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	x := &exchange{loan: h.lender.newLoan(r.Context())}
	l := &x.loan
	defer l.end()
	if ours, err := l.begin(r, guard.CallerOf(r)); err != nil {
		return asHandlerError(w, err)
	} else if !ours {
		return next.ServeHTTP(w, r)
	}

	x.arrival = replay.Save(w, r)
	defer x.leave(r)
	if l.stamp != nil && l.vars != nil {
		l.vars[loanVar] = l
	}
	if !l.judges() {
		x.stamp(r)
		return next.ServeHTTP(w, r)
	}

	r.Body = l.keep(r.Body, r.ContentLength)
	for {
		x.stamp(r)
		x.writer = verdictWriter{ResponseWriter: w, ctx: r.Context(), loan: l}
		if err := x.writer.serve(next, r); !x.writer.discarding {
			return err
		}
		x.arrival.Restore(w, r)
		if x.writer.err != nil {
			return asHandlerError(w, x.writer.err)
		}
		// The handlers after us write variables again; see requestVars.
		vars, _ := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
		r = r.WithContext(context.WithValue(r.Context(), caddyhttp.VarsCtxKey, maps.Clone(vars)))
		if l.body != nil {
			r.Body = l.nextBody
		}
	}
}

func (x *exchange) stamp(r *http.Request) {
	x.loan.apply(r, x.spare[:0])
	x.loan.route.form.Shield(r.Header)
}

func (x *exchange) leave(r *http.Request) {
	l := &x.loan
	if l.body != nil && l.body.Release() {
		x.arrival.RestoreBody(r) // for an error route to send elsewhere
	}
	x.arrival.Leave(r, l.route.form)
	l.unstamped = true
}

var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
