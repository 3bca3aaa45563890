package upstreamauth

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/fieldmask"
	"github.com/upstream-auth/caddy-upstream-auth/internal/status"
)

func init() { caddy.RegisterModule(adminAPI{}) }

// adminAPI shows and steers credentials, under /upstream_auth/credentials.
type adminAPI struct{}

// CaddyModule returns the Caddy module information.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.upstream_auth", New: func() caddy.Module { return new(adminAPI) }}
}

// Routes returns the admin routes.
func (adminAPI) Routes() []caddy.AdminRoute {
	handler := caddy.AdminHandlerFunc(serveAdmin)
	return []caddy.AdminRoute{{Pattern: status.Path, Handler: handler}, {Pattern: status.Path + "/", Handler: handler}}
}

// adminAction is what can be done to one credential. The answer is its status.
type adminAction struct {
	method string
	do     func(*entry, *http.Request) (code int, err error)
}

var adminActions = map[string]adminAction{
	"":        {http.MethodGet, func(*entry, *http.Request) (int, error) { return http.StatusOK, nil }},
	"refresh": {http.MethodPost, adminRefresh},
	"token":   {http.MethodDelete, adminForget},
	"login":   {http.MethodPost, adminLogin},
}

func serveAdmin(w http.ResponseWriter, r *http.Request) error {
	name, actionName, _ := strings.Cut(strings.Trim(strings.TrimPrefix(r.URL.Path, status.Path), "/"), "/")
	action, ok := adminActions[actionName]
	if !ok {
		return apiError(http.StatusNotFound, fmt.Errorf("no action %q; accepted: refresh, token, login", actionName))
	}
	if r.Method != action.method {
		w.Header().Set("Allow", action.method)
		return apiError(http.StatusMethodNotAllowed, fmt.Errorf("this route takes %s", action.method))
	}
	mask, err := fieldmask.Parse(strings.Join(r.URL.Query()["fields"], ","))
	if err != nil {
		return apiError(http.StatusBadRequest, fmt.Errorf("fields: %w", err))
	}

	// After a failed reload the admin endpoint is the failed config's, so the
	// app is looked up in the running one.
	app := new(App)
	if running, err := caddy.ActiveContext().AppIfConfigured(appName); err == nil {
		app = running.(*App)
	}
	entries := app.all()
	if name == "" {
		list := make([]any, len(entries))
		for i, e := range entries {
			list[i] = masked(e.status(), mask)
		}
		return writeJSON(w, http.StatusOK, list)
	}

	e, err := app.find(name)
	if err != nil {
		return apiError(http.StatusNotFound, err)
	}
	code, err := action.do(e, r)
	if err != nil {
		return apiError(code, fmt.Errorf("credential %s: %s", name, withHint(err)))
	}
	return writeJSON(w, code, masked(e.status(), mask))
}

func adminRefresh(e *entry, r *http.Request) (int, error) {
	wait := status.DefaultWait
	if text := r.URL.Query().Get("wait"); text != "" {
		var err error
		if wait, err = caddy.ParseDuration(text); err != nil || wait < 0 {
			return http.StatusBadRequest, fmt.Errorf("wait: %q is not a duration such as 10s, or 0", text)
		}
	}
	switch err := e.refresher.refresh(r.Context(), wait); {
	case errors.Is(err, errStillFetching):
		return http.StatusAccepted, nil
	case err != nil:
		return http.StatusBadGateway, err
	}
	return http.StatusOK, nil
}

func adminForget(e *entry, r *http.Request) (int, error) {
	if err := e.refresher.forget(r.Context(), e.binding); err != nil {
		return http.StatusBadGateway, fmt.Errorf("the token is dropped here, but may still be stored: %w", err)
	}
	return http.StatusOK, nil
}

func adminLogin(e *entry, r *http.Request) (int, error) {
	switch err := e.refresher.startLogin(r.Context(), e.binding); {
	case errors.Is(err, errNoLogin):
		return http.StatusBadRequest, err
	case err != nil:
		return http.StatusBadGateway, err
	}
	return http.StatusAccepted, nil
}

func masked(s status.Credential, mask *fieldmask.Mask) any {
	if mask.String() == "" {
		return s // in the order of its fields
	}
	var document any
	encoded, _ := json.Marshal(s) // a status always encodes, and decodes again
	_ = json.Unmarshal(encoded, &document)
	return mask.Apply(document)
}

func writeJSON(w http.ResponseWriter, code int, value any) error {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	return enc.Encode(value)
}

func apiError(code int, err error) error { return caddy.APIError{HTTPStatus: code, Err: err} }

var _ caddy.AdminRouter = adminAPI{}

func (e *entry) status() status.Credential {
	r := e.refresher
	r.mu.Lock()
	defer r.mu.Unlock()
	now := r.clock()
	s := status.Credential{
		Name:      e.label(),
		State:     r.policy.state(&r.snapshot, now),
		Source:    e.chain[max(r.serving, 0)].name,
		ExpiresAt: r.expiresAt(now),
		Fetching:  r.fetching,
		Attempts:  []status.Attempt{},
		Login:     r.login.status(),
	}
	if r.held != nil {
		s.FetchedAt = timestamp(now, -now.since(r.held.born))
	}
	if wait := r.nextFetch(now); wait != never && !r.fetching && !r.idle() {
		s.NextFetchAt = timestamp(now, wait)
	}
	if r.failure != nil {
		s.LastError = describe(r.failure.err)
		s.LastError.At = timestamp(r.failure.at, 0)
	}
	if err := r.announced.storageErr; err != nil {
		s.StorageError = describe(credential.AsError(err))
	}
	if r.last != nil {
		for _, a := range r.last.attempts {
			s.Attempts = append(s.Attempts, status.Attempt{Source: e.chain[a.source].name, Seconds: a.took.Seconds(), Error: describe(a.err)})
		}
	}
	return s
}

// expiresAt is nil with no credential, or one that does not expire.
func (s *snapshot) expiresAt(now moment) *time.Time {
	if s.held == nil || s.held.expiry == never {
		return nil
	}
	return timestamp(now, s.held.expiry-now.since(s.held.born))
}

func timestamp(m moment, later time.Duration) *time.Time {
	return new(m.time().Add(later).UTC().Round(time.Millisecond))
}

func describe(err *credential.Error) *status.Error {
	if err == nil {
		return nil
	}
	return &status.Error{Kind: err.Kind.String(), Message: err.Error(), Hint: err.Hint}
}

func (l *login) status() *status.Login {
	switch {
	case l == nil:
		return nil
	case l.err != nil:
		return &status.Login{State: status.LoginFailed, Error: describe(l.err)}
	case l.done:
		return &status.Login{State: status.LoginComplete}
	}
	return &status.Login{
		State: status.LoginPending, UserCode: l.prompt.UserCode, ExpiresAt: l.prompt.Expiry.UTC().Round(time.Second),
		VerificationURI: l.prompt.VerificationURI, VerificationURIComplete: l.prompt.VerificationURIComplete,
	}
}
