package upstreamauth

import (
	"bufio"
	"context"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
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
