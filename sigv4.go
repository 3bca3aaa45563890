package upstreamauth

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/dustin/go-humanize"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/replay"
	"github.com/upstream-auth/caddy-upstream-auth/internal/secret"
	"github.com/upstream-auth/caddy-upstream-auth/internal/sigv4"
)

// SigV4 signs requests with AWS Signature Version 4.
type SigV4 struct {
	// The service's signing name. Default: inferred from the upstream's host.
	Service string `json:"service,omitempty"`

	// The region. Default: inferred from the upstream's host.
	Region string `json:"region,omitempty"`

	// Streams bodies without hashing them, as is always done for S3. Few
	// other services accept that.
	UnsignedPayload bool `json:"unsigned_payload,omitempty"`

	// The largest body that is hashed, in bytes. A larger one gets 413.
	// Default: 10 MiB.
	MaxBody int64 `json:"max_body,omitempty"`

	scope  sigv4.Scope            // as far as it is configured
	scopes map[string]sigv4.Scope // of the upstreams known at load
	signer sigv4.Signer
}

// expiredKeys are the ways in which AWS services say that keys have expired.
var expiredKeys = func() []Match {
	statuses := []int{http.StatusBadRequest, http.StatusForbidden}
	matches := []Match{{ResponseMatcher: caddyhttp.ResponseMatcher{
		StatusCode: statuses, Headers: http.Header{"X-Amzn-Errortype": {"ExpiredToken*"}},
	}}}
	for _, text := range []string{
		">ExpiredToken<", `"ExpiredToken"`, "ExpiredTokenException", ">TokenRefreshRequired<", ">RequestExpired<",
		"security token included in the request is expired",
	} {
		matches = append(matches, Match{ResponseMatcher: caddyhttp.ResponseMatcher{StatusCode: statuses}, Body: text})
	}
	return matches
}()

func (s *SigV4) provision(proxy *reverseproxy.Handler) error {
	var r secret.Resolver
	s.scope = sigv4.Scope{Service: r.Text(s.Service), Region: r.Text(s.Region)}
	if err := cmp.Or(r.Err(), secret.Check(s.Service+s.Region)); err != nil {
		return fmt.Errorf("sigv4: %w", err)
	}
	s.scopes = make(map[string]sigv4.Scope)
	known, _ := upstreamsOf(proxy)
	for _, address := range known {
		scope, err := s.scope.Infer(address)
		if err != nil {
			return fmt.Errorf("sigv4: %w", err)
		}
		s.scopes[address] = scope
	}
	return nil
}

// signing is what stays the same for each attempt at a request.
type signing struct {
	host   string
	scope  sigv4.Scope
	hash   string
	length int64 // of a body that was read for its hash
}

// prepare returns how to sign req, and the body to send.
func (s *SigV4) prepare(req *http.Request, l *loan) (sg signing, body io.ReadCloser, err error) {
	// The scope follows the upstream, never the Host that a caller chose.
	dial, _ := reverseproxy.GetDialInfo(req.Context())
	var known bool
	if sg.scope, known = s.scopes[dial.Address]; !known {
		if sg.scope, err = s.scope.Infer(dial.Address); err != nil {
			return sg, nil, &refusal{status: http.StatusServiceUnavailable, cause: err.Error()}
		}
	}
	sg.host = upstreamHost(req, dial, l.repl)

	switch given := first(req.Header[sigv4.HashHeader]); {
	case strings.HasPrefix(given, "STREAMING-AWS4-"):
		return sg, nil, &refusal{status: http.StatusBadRequest, cause: "a chunk-signed upload cannot be signed again; " +
			"have the client send unsigned payloads, or no credentials"}
	case req.Body == nil || req.Body == http.NoBody:
		sg.hash = sigv4.EmptyHash
	case sg.scope.IsS3() || s.UnsignedPayload:
		// The caller's own hash, or its word of a checksum trailer, still holds.
		sg.hash, body = cmp.Or(given, sigv4.Unsigned), l.keep(req.Body, req.ContentLength)
	default:
		var hashed hashedBody
		hashed, body, err = s.hashBody(req, l)
		sg.hash, sg.length = hashed.hash, hashed.length
	}
	return sg, body, err
}

// upstreamHost returns the Host to sign. Over plain HTTP reverse_proxy passes
// on the caller's, which would name another bucket or API than the upstream's.
func upstreamHost(req *http.Request, dial reverseproxy.DialInfo, repl *caddy.Replacer) string {
	if callers, _ := repl.GetString("http.request.hostport"); callers == req.Host && !caddy.IsUnixNetwork(dial.Network) {
		return dial.Address
	}
	return cmp.Or(req.Host, req.URL.Host)
}

// hashedBody is kept in a request's variables, since the body can be read only
// once and reverse_proxy may go on to another upstream.
type hashedBody struct {
	body   *replay.Body
	hash   string
	length int64
}

const hashedBodyVar = "upstream_auth.body"

func (s *SigV4) hashBody(req *http.Request, l *loan) (hashed hashedBody, body io.ReadCloser, err error) {
	limit := cmp.Or(s.MaxBody, 10<<20)
	if req.ContentLength > limit {
		return hashed, nil, tooLarge(limit)
	}

	hashed, ok := l.vars[hashedBodyVar].(hashedBody)
	if ok {
		body = hashed.body.Rewind()
	}
	if body == nil {
		kept, reader := replay.Keep(req.Body, req.ContentLength, limit)
		context.AfterFunc(req.Context(), func() { kept.Release() })
		sum := sha256.New()
		n, err := io.Copy(sum, io.LimitReader(reader, limit+1))
		switch {
		case n > limit:
			return hashed, nil, tooLarge(limit)
		case err != nil:
			return hashed, nil, &refusal{status: http.StatusBadRequest, cause: "the request's body could not be read"}
		case ok && hex.EncodeToString(sum.Sum(nil)) != hashed.hash:
			return hashed, nil, &refusal{status: http.StatusServiceUnavailable, cause: "the body was sent to another upstream, and is gone"}
		}
		if body = kept.Rewind(); body == nil {
			return hashed, nil, &refusal{status: http.StatusServiceUnavailable, cause: "the 256 MiB for all bodies in memory are in use"}
		}
		hashed = hashedBody{kept, hex.EncodeToString(sum.Sum(nil)), n}
		if l.vars != nil {
			l.vars[hashedBodyVar] = hashed
		}
	}
	l.body = hashed.body
	return hashed, body, nil
}

func tooLarge(limit int64) error {
	return &refusal{
		status: http.StatusRequestEntityTooLarge,
		cause:  "the body is larger than the " + humanize.IBytes(uint64(limit)) + " that can be signed (sigv4 max_body)", //nolint:gosec // it is positive
	}
}

func (s *SigV4) sign(out *http.Request, sg signing, keys credential.AWSKeys) {
	out.Host = sg.host
	if sg.length > 0 && len(out.Trailer) == 0 {
		out.ContentLength, out.TransferEncoding = sg.length, nil // some services refuse chunks
	}
	s.signer.Sign(out, keys, sg.scope, sg.hash, time.Now())
}
