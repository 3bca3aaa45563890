// Package sigv4 signs proxied requests with AWS Signature Version 4.
//
// The SDK's signer is made for the requests that the SDK builds. It sorts query
// names before it encodes them, which fails Amazon's own vectors and names such
// as filter[a], and it drops the parameters that it cannot parse.
package sigv4

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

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

// Signer signs requests. The zero value is ready.
type Signer struct{ key atomic.Pointer[signingKey] }

// signingKey is the last one that was derived. It changes once a day.
type signingKey struct {
	secret, scope string
	key           []byte
}

// Sign replaces any signature on req. It changes req's Host, URL and Header.
func (s *Signer) Sign(req *http.Request, keys credential.AWSKeys, scope Scope, hash string, now time.Time) {
	s.sign(req, keys, scope, rules{keyPath: scope.IsS3(), hashHeader: scope.IsS3() || scope.Service == "aoss"}, hash, now)
}

// rules are the points on which services differ.
type rules struct {
	keyPath    bool // the path is an object's key
	hashHeader bool // the hash of the body is sent too
}

func (s *Signer) sign(req *http.Request, keys credential.AWSKeys, scope Scope, r rules, hash string, now time.Time) {
	const algorithm = "AWS4-HMAC-SHA256"
	date := now.UTC().Format("20060102T150405Z")
	req.Header["X-Amz-Date"] = []string{date}
	if delete(req.Header, "X-Amz-Security-Token"); keys.SessionToken != "" {
		req.Header["X-Amz-Security-Token"] = []string{keys.SessionToken}
	}
	if r.hashHeader || hash == Unsigned || req.Header[HashHeader] != nil {
		req.Header[HashHeader] = []string{hash}
	}
	if req.URL.Scheme == "https" {
		req.Host = strings.TrimSuffix(req.Host, ":443")
	} else {
		req.Host = strings.TrimSuffix(req.Host, ":80")
	}
	signedPath := preparePath(req.URL, r.keyPath)
	req.URL.RawQuery = prepareQuery(req.URL.RawQuery)

	headers, fields := canonicalHeaders(req)
	request := sha256.Sum256([]byte(req.Method + "\n" + signedPath + "\n" + canonicalQuery(req.URL.RawQuery) + "\n" + headers + "\n" + fields + "\n" + hash))
	validFor := date[:len("20060102")] + "/" + scope.Region + "/" + scope.Service + "/aws4_request"
	signature := mac(s.derive(keys.SecretAccessKey, validFor), algorithm+"\n"+date+"\n"+validFor+"\n"+hex.EncodeToString(request[:]))
	req.Header["Authorization"] = []string{
		algorithm + " Credential=" + keys.AccessKeyID + "/" + validFor + ", SignedHeaders=" + fields + ", Signature=" + hex.EncodeToString(signature),
	}
}

func (s *Signer) derive(secret, scope string) []byte {
	if last := s.key.Load(); last != nil && last.secret == secret && last.scope == scope {
		return last.key
	}
	key := []byte("AWS4" + secret)
	for part := range strings.SplitSeq(scope, "/") {
		key = mac(key, part)
	}
	s.key.Store(&signingKey{secret, scope, key})
	return key
}

func mac(key []byte, text string) []byte {
	h := hmac.New(sha256.New, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

type pair struct{ name, value string }

func sortPairs(pairs []pair) {
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.value, b.value)) })
}

// canonicalHeaders returns the signed headers' lines, and their names.
func canonicalHeaders(req *http.Request) (lines, fields string) {
	signed := append(make([]pair, 0, 12), pair{"host", req.Host})
	if req.ContentLength > 0 {
		signed = append(signed, pair{"content-length", strconv.FormatInt(req.ContentLength, 10)})
	}
	for field, values := range req.Header {
		if isSigned(field) && len(values) > 0 {
			value := squeeze(values[0])
			for _, more := range values[1:] {
				value += "," + squeeze(more)
			}
			signed = append(signed, pair{strings.ToLower(field), value})
		}
	}
	sortPairs(signed)

	text, names := make([]byte, 0, 512), make([]byte, 0, 128)
	for _, h := range signed {
		text = append(append(append(append(text, h.name...), ':'), h.value...), '\n')
		names = append(append(names, ';'), h.name...)
	}
	return string(text), string(names[1:])
}

func squeeze(value string) string {
	for strings.Contains(value, "  ") {
		value = strings.ReplaceAll(value, "  ", " ")
	}
	return strings.Trim(value, " \t")
}

// canonicalQuery sorts a query that [prepareQuery] has encoded.
func canonicalQuery(query string) string {
	if query == "" {
		return ""
	}
	pairs := make([]pair, 0, 8)
	for param := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(param, "=")
		pairs = append(pairs, pair{name, value})
	}
	sortPairs(pairs)
	params := make([]string, len(pairs))
	for i, p := range pairs {
		params[i] = p.name + "=" + p.value
	}
	return strings.Join(params, "&")
}

// isSigned leaves out what a hop on the way, or HTTP/2, may change.
func isSigned(field string) bool {
	switch field {
	case "Authorization", "User-Agent", "Via", "Forwarded", "Accept-Encoding", "Cookie", "Host",
		"Connection", "Upgrade", "Te", "Expect", "Content-Length", "Transfer-Encoding",
		"Traceparent", "Tracestate", "X-Amzn-Trace-Id":
		return false
	}
	return !strings.HasPrefix(field, "X-Forwarded-")
}

// preparePath sets the path to send, and returns the one to sign.
func preparePath(u *url.URL, keyPath bool) string {
	if keyPath {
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

// prepareQuery encodes each name and value as they are signed, and keeps their order.
func prepareQuery(query string) string {
	var params []string
	for param := range strings.SplitSeq(query, "&") {
		name, value, hasValue := strings.Cut(param, "=")
		if name = recode(name); param == "" || slices.Contains(presignParams, name) {
			continue
		}
		if hasValue {
			name += "=" + recode(value)
		}
		params = append(params, name)
	}
	return strings.Join(params, "&")
}

func recode(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		text = decoded
	}
	return httpbinding.EscapePath(text, true)
}
