package sigv4

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/internal/replay"
	"github.com/upstream-auth/caddy-upstream-auth/internal/secret"
)

// AWS errors are short. One that is not is cut, rather than passed on unseen.
const (
	maxError     = 1 << 20
	maxErrorWait = 10 * time.Second
)

// Scrub removes the session token from an error response: AWS quotes the
// request when a signature or a token is bad, and S3 does so in hex as well.
func Scrub(res *http.Response, sessionToken string) {
	if sessionToken == "" || res.StatusCode < http.StatusBadRequest {
		return
	}
	var r secret.Resolver
	token := r.Hide(strings.TrimRight(sessionToken, "=")) // JSON may escape the padding
	r.Hide(fmt.Sprintf("% x", token))
	for _, values := range res.Header {
		for i := range values {
			values[i] = r.Redact(values[i])
		}
	}
	if res.ContentLength == 0 || res.Request != nil && res.Request.Method == http.MethodHead {
		return
	}

	body := r.Redact(string(replay.Peek(res, maxError, maxErrorWait)))
	_ = res.Body.Close()
	res.Body, res.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
	res.Header.Set("Content-Length", strconv.Itoa(len(body)))
	res.Header.Del("Content-Encoding")
	res.Header.Del("X-Amz-Crc32") // DynamoDB's checksum of the body as it was
}
