package upstreamauth

import (
	"time"

	"go.uber.org/zap"

	"github.com/upstream-auth/caddy-upstream-auth/internal/status"
)

// What a refresher tells operators: metrics for every fetch, and one log line
// and event for each change. Event handlers may block, so none runs under the
// lock or on a request's goroutine.

// announced is what was last said.
type announced struct {
	state      status.State
	failure    string // its kind
	storageErr error
}

// announceFetch returns a function that reports the fetch which just ended.
func (r *refresher) announceFetch(now moment) func() {
	b := r.binding()
	if b == nil || r.ctx.Err() != nil {
		return func() {}
	}
	b.metrics.observe(r.last)
	if r.failure != nil {
		return r.announceTrouble(b, now)
	}

	r.announced.state, r.announced.failure = status.Fresh, ""
	report, source, expiry := r.last, b.chain[r.serving].name, r.expiresAt(now)
	return func() {
		fields := []zap.Field{zap.String("source", source), zap.Bool("from_storage", report.adopted), zap.Duration("duration", report.took)}
		data := map[string]any{"source": source}
		if expiry != nil {
			fields = append(fields, zap.Time("expires_at", *expiry))
			data["expires_at"] = expiry.Format(time.RFC3339)
		}
		b.log().Info("credential renewed", fields...)
		if report.doubtful {
			b.log().Warn("the new token looks expired already, and is used anyway; check this machine's clock and the issuer's")
		}
		b.emit("credential_renewed", data)
	}
}

// announceState reports a change that the passing of time has brought.
func (r *refresher) announceState(now moment) {
	if b, state := r.binding(), r.policy.state(&r.snapshot, now); b != nil && state != r.announced.state && state != status.Empty {
		go r.announceTrouble(b, now)()
	}
}

func (r *refresher) announceTrouble(b *binding, now moment) func() {
	current, was := r.policy.state(&r.snapshot, now), r.announced
	r.announced.state = current
	fields := []zap.Field{zap.String("state", string(current))}
	data := map[string]any{"state": string(current)}
	if r.failure != nil {
		err := r.failure.err
		r.announced.failure = err.Kind.String()
		data["kind"], data["error"] = err.Kind.String(), err.Error()
		fields = append(fields, zap.Stringer("kind", err.Kind), zap.String("error", err.Error()), zap.Duration("next_fetch_in", r.nextFetch(now)))
		if err.Hint != "" {
			fields = append(fields, zap.String("hint", err.Hint))
		}
	}
	newFailure := r.announced.failure != was.failure
	entered := func(s status.State) bool { return current == s && was.state != s }

	return func() {
		switch {
		case entered(status.LoginRequired):
			b.log().Error("credential needs a login", fields...)
		case entered(status.Failed):
			b.log().Error("no credential to send", fields...)
		case entered(status.Stale):
			b.log().Warn("serving a stale credential", fields...)
		case newFailure:
			b.log().Warn("fetch failed", fields...)
		default:
			b.log().Debug("fetch failed again", fields...)
		}
		if newFailure || entered(status.Failed) {
			b.emit("credential_failed", data)
		}
		if entered(status.Stale) || entered(status.LoginRequired) {
			b.emit("credential_"+string(current), data)
		}
	}
}

// storageReport notes trouble with the storage, or with nil its end.
func (r *refresher) storageReport(err error) {
	r.mu.Lock()
	b, was := r.binding(), r.announced.storageErr
	r.announced.storageErr = err
	r.mu.Unlock()
	switch {
	case b == nil:
	case err != nil && was == nil:
		b.log().Warn("the storage is failing", zap.String("error", err.Error()))
	case err == nil && was != nil:
		b.log().Info("the storage works again")
	}
}
