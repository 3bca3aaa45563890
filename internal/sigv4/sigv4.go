// Package sigv4 signs proxied requests with AWS Signature Version 4. The SDK
// computes the signature; this package makes what is sent agree with it.
package sigv4

import (
	"fmt"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/smithy-go/encoding/httpbinding"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
)

// What may stand for the hash of a body.
const (
	Unsigned  = "UNSIGNED-PAYLOAD"
	EmptyHash = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
)

// HashHeader carries the hash of the body.
const HashHeader = "X-Amz-Content-Sha256"

// A caller that signs with dummy keys may do so in the query.
var presignParams = []string{
	"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-Security-Token",
	"X-Amz-Signature", "X-Amz-SignedHeaders",
}

// Signer signs requests. It caches the keys that it derives.
type Signer struct{ sdk *v4.Signer }

// NewSigner returns a Signer.
func NewSigner() Signer {
	return Signer{v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })}
}

// Sign replaces any signature on req. It changes req's Host, URL and Header.
func (s Signer) Sign(req *http.Request, keys credential.AWSKeys, scope Scope, hash string, now time.Time) error {
	signedPath := preparePath(req.URL, scope.IsS3())
	req.URL.RawQuery = prepareQuery(req.URL.RawQuery)
	// OpenSearch Serverless wants the header too.
	if scope.IsS3() || scope.Service == "aoss" || hash == Unsigned || req.Header[HashHeader] != nil {
		req.Header[HashHeader] = []string{hash}
	}
	return s.sign(req, signedPath, keys, scope, hash, now)
}

func (s Signer) sign(req *http.Request, signedPath string, keys credential.AWSKeys, scope Scope, hash string, now time.Time) error {
	delete(req.Header, "X-Amz-Security-Token")
	delete(req.Header, "X-Amz-Date")

	// The SDK signs every header it is shown, and reorders the query.
	shown := http.Request{
		Method: req.Method, Host: req.Host, ContentLength: req.ContentLength,
		URL:    &url.URL{Scheme: req.URL.Scheme, Opaque: "//host" + signedPath, RawQuery: req.URL.RawQuery},
		Header: make(http.Header),
	}
	for field, values := range req.Header {
		if isSigned(field) && len(values) > 0 {
			shown.Header[field] = values
		}
	}
	sdkKeys := aws.Credentials{AccessKeyID: keys.AccessKeyID, SecretAccessKey: keys.SecretAccessKey, SessionToken: keys.SessionToken}
	if err := s.sdk.SignHTTP(req.Context(), sdkKeys, &shown, hash, scope.Service, scope.Region, now); err != nil {
		return fmt.Errorf("signing: %w", err)
	}
	req.Host = shown.Host // without a default port
	for _, field := range []string{"Authorization", "X-Amz-Date", "X-Amz-Security-Token"} {
		if values, ok := shown.Header[field]; ok {
			req.Header[field] = values
		}
	}
	return nil
}

// isSigned leaves out what a hop on the way, or HTTP/2, may change.
func isSigned(field string) bool {
	switch field {
	case "Authorization", "User-Agent", "Via", "Forwarded", "Accept-Encoding", "Cookie", "Host",
		"Connection", "Upgrade", "Te", "Traceparent", "Tracestate":
		return false
	}
	return !strings.HasPrefix(field, "X-Forwarded-")
}

// preparePath sets the path to send, and returns the one to sign.
func preparePath(u *url.URL, s3 bool) string {
	if s3 {
		// S3 decodes the path to a key, and signs that, encoded once.
		u.Path = "/" + strings.TrimPrefix(u.Path, "/")
		u.RawPath = httpbinding.EscapePath(u.Path, false)
		return u.RawPath
	}
	sent := normalize(u.EscapedPath())
	u.Path, _ = url.PathUnescape(sent) // EscapedPath is always well formed
	u.RawPath = sent
	return httpbinding.EscapePath(sent, false)
}

func normalize(escaped string) string {
	clean := path.Clean("/" + escaped)
	if clean != "/" && strings.HasSuffix(escaped, "/") {
		clean += "/"
	}
	return clean
}

// prepareQuery encodes each name and value in the one way that AWS and the SDK
// read alike, and keeps their order. The SDK would drop a pair with a
// semicolon or a stray percent sign.
func prepareQuery(query string) string {
	var pairs []string
	for pair := range strings.SplitSeq(query, "&") {
		name, value, hasValue := strings.Cut(pair, "=")
		if name = recode(name); pair == "" || slices.Contains(presignParams, name) {
			continue
		}
		if hasValue {
			name += "=" + recode(value)
		}
		pairs = append(pairs, name)
	}
	return strings.Join(pairs, "&")
}

func recode(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		text = decoded
	}
	return httpbinding.EscapePath(text, true)
}
