package upstreamauth

import (
	"bufio"
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"time"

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

// A rejection is read to its end, which keeps the upstream's connection, unless
// it goes on for longer than this.
const maxDiscard = time.Second

var errDiscarded = errors.New("upstream_auth: the rejection is discarded")

// verdictWriter decides at the status line whether a response goes to the
// client or is discarded for a replay. It buffers nothing.
type verdictWriter struct {
	http.ResponseWriter
	ctx  context.Context
	loan *loan

	decided    bool
	discarding bool
	since      time.Time // when discarding began
	err        error     // to answer with, in place of a replay
}

func (w *verdictWriter) serve(next caddyhttp.Handler, r *http.Request) error {
	defer func() {
		// reverse_proxy panics to cut off a response that breaks, but the client
		// has seen none of this one.
		if w.discarding {
			if p := recover(); p != nil && p != http.ErrAbortHandler { //nolint:errorlint // it is panicked as it is
				panic(p)
			}
		}
	}()
	return next.ServeHTTP(w, r)
}

func (w *verdictWriter) WriteHeader(status int) {
	interim := status < http.StatusOK && status != http.StatusSwitchingProtocols
	if !w.decided && !interim {
		w.decided = true
		if status != statusClientClosed || w.ctx.Err() == nil {
			w.decide(status)
		}
	}
	if !w.discarding {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *verdictWriter) decide(status int) {
	rejected, _ := w.loan.route.replay.judge(status, w.Header())
	again, err := w.loan.settle(w.ctx, w.Header(), rejected)
	if again || err != nil {
		w.discarding, w.since, w.err = true, time.Now(), err
	}
}

func (w *verdictWriter) Write(p []byte) (int, error) {
	if !w.decided {
		w.WriteHeader(http.StatusOK)
	}
	switch {
	case !w.discarding:
		return w.ResponseWriter.Write(p)
	case time.Since(w.since) > maxDiscard:
		return 0, errDiscarded
	}
	return len(p), nil
}

// FlushError is what [http.ResponseController] calls.
func (w *verdictWriter) FlushError() error {
	if !w.decided {
		w.WriteHeader(http.StatusOK)
	}
	if w.discarding {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *verdictWriter) Flush() { _ = w.FlushError() }

func (w *verdictWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if w.discarding {
		return nil, nil, errDiscarded
	}
	w.decided = true
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *verdictWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
