package upstreamauth

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/guard"
	"github.com/upstream-auth/caddy-upstream-auth/internal/replay"
	"github.com/upstream-auth/caddy-upstream-auth/internal/sigv4"
)

func init() { caddy.RegisterModule(new(Transport)) }

const (
	bodyMatchSize = 4 << 10

	// How long the start of a body is waited for. A success of unknown length
	// may be a stream, and an error in its place follows its head at once.
	bodyMatchWait   = time.Second
	streamMatchWait = 50 * time.Millisecond
)

// Transport stamps or signs a request as it finally leaves reverse_proxy, after
// rewrites and the choice of upstream, and replays it if it is rejected.
type Transport struct {
	Route

	// Other credentials for some members of the pool: names, by host:port.
	For map[string]string `json:"for,omitempty"`

	// Signs requests with AWS keys, in place of a stamp.
	SigV4 *SigV4 `json:"sigv4,omitempty"`

	// The options of Caddy's HTTP transport, which sends the request.
	HTTP reverseproxy.HTTPTransport `json:"http,omitzero"`

	ctx       caddy.Context
	next      http.RoundTripper // HTTP
	pool      pool
	readsBody bool
}

// CaddyModule returns the Caddy module information.
func (*Transport) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.reverse_proxy.transport.upstream_auth", New: func() caddy.Module { return new(Transport) }}
}

func (t *Transport) check() error {
	switch {
	case t.Name == "" && len(t.SourcesRaw) == 0 && (len(t.For) == 0 || t.hasInline()):
		return errNoCredential
	case t.SigV4 != nil && (len(t.Headers) > 0 || t.Query != "" || t.Basic != nil):
		return errors.New("sigv4 takes the place of header, query and basic; for a constant header, use header_up")
	case t.SigV4 != nil && t.SigV4.MaxBody < 0:
		return errors.New("sigv4: max_body is negative")
	}
	return t.Route.check()
}

// Provision finds or registers the credentials, and sets up the HTTP transport.
func (t *Transport) Provision(ctx caddy.Context) error {
	if err := t.check(); err != nil {
		return err
	}
	t.ctx, t.next = ctx, &t.HTTP
	wants, extra := credential.Tokens, []Match(nil)
	if t.SigV4 != nil {
		wants, extra = credential.Keys, expiredKeys
	}
	if err := t.provision(ctx, extra); err != nil {
		return err
	}
	t.readsBody = hasBodyMatch(t.replay.matches) || t.SigV4 != nil
	if err := t.provisionPool(ctx, wants); err != nil {
		return err
	}
	if t.SigV4 != nil {
		if err := t.SigV4.provision(t.pool.proxy); err != nil {
			return err
		}
	}
	return t.HTTP.Provision(ctx)
}

// RoundTrip sends a stamped copy of req, so that reverse_proxy's logs and
// errors never see the stamp.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	t.HTTP.SetScheme(req) // on the original, as the HTTP transport would
	lender := t.pool.lenderFor(req)
	if lender == nil {
		return t.next.RoundTrip(req)
	}
	l := lender.newLoan(req.Context())
	if l.healthCheck = l.vars == nil; l.healthCheck {
		return t.healthCheck(req, &l)
	}
	return t.roundTrip(req, &l, guard.ProxiedCaller(l.repl))
}

func (t *Transport) roundTrip(req *http.Request, l *loan, c guard.Caller) (*http.Response, error) {
	defer l.end()
	if ours, err := l.begin(req, c); err != nil {
		return asResponse(req, err)
	} else if !ours {
		return t.next.RoundTrip(req)
	}

	var signing signing
	body, err := req.Body, error(nil)
	if t.SigV4 != nil && l.stamp != nil {
		signing, body, err = t.SigV4.prepare(req, l)
	} else if l.judges() {
		body = l.keep(body, req.ContentLength)
	}
	for err == nil {
		var res *http.Response
		if res, err = t.attempt(req, body, l, signing); res != nil {
			return res, nil
		}
		if l.body != nil {
			body = l.nextBody
		}
	}
	// A hashed body stays for reverse_proxy to try another upstream with.
	if l.body != nil && signing.length == 0 {
		l.body.Release()
	}
	if f, ok := errors.AsType[*refusal](err); ok && f.status != http.StatusServiceUnavailable {
		l.record(outcomeDenied)
	}
	return asResponse(req, err)
}

// outgoing is a copy of a request, in one allocation besides its header.
type outgoing struct {
	request http.Request
	url     url.URL
	spare   [2]string
}

// attempt returns neither a response nor an error if there is to be a replay.
func (t *Transport) attempt(req *http.Request, body io.ReadCloser, l *loan, signing signing) (*http.Response, error) {
	o := &outgoing{request: *req, url: *req.URL}
	out, stamps := &o.request, len(t.form.Fields)
	if t.SigV4 != nil {
		stamps = sigv4.Headers
	}
	out.URL, out.Header, out.Body, out.GetBody = &o.url, cloneHeader(req.Header, stamps), body, nil
	if t.readsBody {
		replay.AcceptReadable(out.Header)
	}
	if signing.hash == "" {
		l.apply(out, o.spare[:0])
	} else {
		t.SigV4.sign(out, signing, l.stamp.held.AWS)
	}

	res, err := t.next.RoundTrip(out)
	if err != nil {
		return nil, err
	}
	res.Request = req
	if !l.judges() {
		return res, nil
	}
	sent := l.stamp.held
	if again, err := l.settle(req.Context(), res.Header, t.rejects(res)); again || err != nil {
		_ = res.Body.Close() // nobody is to read it
		return nil, err
	}
	sigv4.Scrub(res, sent.AWS.SessionToken)
	return res, nil
}

// cloneHeader leaves room for the stamps, since a map grows by copying again.
func cloneHeader(header http.Header, stamps int) http.Header {
	const smallMap = 8
	if len(header)+stamps <= smallMap {
		return maps.Clone(header)
	}
	clone := make(http.Header, len(header)+stamps)
	maps.Copy(clone, header)
	return clone
}

func (t *Transport) rejects(res *http.Response) bool {
	rejected, texts := t.replay.judge(res.StatusCode, res.Header)
	if len(texts) == 0 || res.ContentLength == 0 || len(res.Trailer) > 0 || isStream(res.Header) {
		return rejected
	}
	wait := bodyMatchWait
	if res.ContentLength < 0 && res.StatusCode < http.StatusMultipleChoices {
		wait = streamMatchWait
	}
	start := replay.Peek(res, bodyMatchSize, wait)
	return slices.ContainsFunc(texts, func(text string) bool { return bytes.Contains(start, []byte(text)) })
}

func isStream(header http.Header) bool {
	mediaType := first(header["Content-Type"])
	return slices.ContainsFunc([]string{"event-stream", "eventstream", "grpc", "ndjson", "x-mixed-replace"}, func(word string) bool {
		return strings.Contains(mediaType, word)
	})
}

// Cleanup closes the HTTP transport's connections.
func (t *Transport) Cleanup() error { return t.HTTP.Cleanup() }

// TLSEnabled is that of the HTTP transport.
func (t *Transport) TLSEnabled() bool { return t.HTTP.TLSEnabled() }

// EnableTLS is that of the HTTP transport.
func (t *Transport) EnableTLS(base *reverseproxy.TLSConfig) error { return t.HTTP.EnableTLS(base) }

// EnableH2C is that of the HTTP transport.
func (t *Transport) EnableH2C() error { return t.HTTP.EnableH2C() }

// ProxyProtocolEnabled is that of the HTTP transport.
func (t *Transport) ProxyProtocolEnabled() bool { return t.HTTP.ProxyProtocolEnabled() }

// RequestHeaderOps is that of the HTTP transport.
func (t *Transport) RequestHeaderOps() *headers.HeaderOps { return t.HTTP.RequestHeaderOps() }

// OverrideHealthCheckScheme is that of the HTTP transport.
func (t *Transport) OverrideHealthCheckScheme(base *url.URL, port string) {
	t.HTTP.OverrideHealthCheckScheme(base, port)
}

var (
	_ http.RoundTripper                                = (*Transport)(nil)
	_ caddy.Provisioner                                = (*Transport)(nil)
	_ caddy.CleanerUpper                               = (*Transport)(nil)
	_ reverseproxy.TLSTransport                        = (*Transport)(nil)
	_ reverseproxy.H2CTransport                        = (*Transport)(nil)
	_ reverseproxy.ProxyProtocolTransport              = (*Transport)(nil)
	_ reverseproxy.RequestHeaderOpsTransport           = (*Transport)(nil)
	_ reverseproxy.HealthCheckSchemeOverriderTransport = (*Transport)(nil)
)
