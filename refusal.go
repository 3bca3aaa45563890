package upstreamauth

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// refusal is an answer of our own. Its cause is safe to show to the caller.
type refusal struct {
	status     int
	cause      string
	retryAfter time.Duration
}

func (f *refusal) Error() string { return "upstream_auth: " + f.cause }

func (f *refusal) setHeaders(header http.Header) {
	// The error types are those of RFC 9209, section 2.3.
	errorType := "http_request_error"
	switch f.status {
	case http.StatusForbidden:
		errorType = "http_request_denied"
	case http.StatusMethodNotAllowed:
		header.Set("Allow", "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS")
	case http.StatusServiceUnavailable:
		errorType = "proxy_internal_response"
		seconds := max((f.retryAfter+time.Second-1)/time.Second, 1)
		header.Set("Retry-After", strconv.FormatInt(int64(seconds), 10))
	}
	// A structured string holds only printable ASCII.
	details := strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' {
			return '?'
		}
		return c
	}, f.cause)
	header.Set("Proxy-Status", "caddy-upstream-auth; error="+errorType+"; details="+strconv.Quote(details))
}

// statusClientClosed is what Caddy logs for a caller that has left.
const statusClientClosed = 499

// asHandlerError turns a refusal into an error that handle_errors sees. Any
// other error is that of a caller who has left.
func asHandlerError(w http.ResponseWriter, err error) error {
	f, ok := errors.AsType[*refusal](err)
	if !ok {
		return caddyhttp.Error(statusClientClosed, err)
	}
	f.setHeaders(w.Header())
	return caddyhttp.Error(f.status, f)
}

// asResponse turns a refusal into a response: reverse_proxy would count an
// error against the upstream.
func asResponse(req *http.Request, err error) (*http.Response, error) {
	f, ok := errors.AsType[*refusal](err)
	if !ok {
		return nil, err
	}
	body := f.Error() + "\n"
	res := &http.Response{
		Status: strconv.Itoa(f.status) + " " + http.StatusText(f.status), StatusCode: f.status,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header:        http.Header{"Content-Type": {"text/plain; charset=utf-8"}},
		Body:          io.NopCloser(strings.NewReader(body)),
		ContentLength: int64(len(body)),
		Request:       req,
	}
	f.setHeaders(res.Header)
	return res, nil
}
