package replay

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
)

// A zstd block, which decodes only as a whole, has up to 128 KiB.
const compressedSlack = 256 << 10

// Peek returns up to n bytes from the start of a response's body, decompressed,
// as far as they come within wait. The body can still be read from its start.
func Peek(res *http.Response, n int64, wait time.Duration) []byte {
	body, first := Keep(res.Body, -1, -1)
	timer := time.AfterFunc(wait, func() { _ = first.Close() })
	defer timer.Stop()

	var start []byte
	if plain, err := decompress(io.LimitReader(first, n+compressedSlack), res.Header.Get("Content-Encoding")); err == nil {
		start, _ = io.ReadAll(io.LimitReader(plain, n)) // what came is all there is to go by
		_ = plain.Close()
	}

	body.mu.Lock()
	defer body.mu.Unlock()
	// Not Rewind: after a failed read, the reader should get the same failure.
	body.current.closed = true
	body.current, body.committed = &reader{body: body}, true
	res.Body = body.current
	return start
}

func decompress(r io.Reader, encoding string) (io.ReadCloser, error) {
	switch strings.ToLower(encoding) {
	case "gzip", "x-gzip":
		return gzip.NewReader(r)
	case "deflate":
		return zlib.NewReader(r)
	case "zstd":
		dec, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
		if err != nil {
			return nil, err
		}
		return dec.IOReadCloser(), nil
	case "", "identity":
		return io.NopCloser(r), nil
	}
	return nil, http.ErrNotSupported
}

// AcceptReadable narrows a request's Accept-Encoding to what [Peek] can read.
func AcceptReadable(header http.Header) {
	const field = "Accept-Encoding"
	if offered := header[field]; len(offered) == 0 || len(offered) == 1 && offered[0] == "gzip" {
		return
	}
	offers := slices.DeleteFunc(strings.Split(strings.Join(header[field], ","), ","), func(offer string) bool {
		name, _, _ := strings.Cut(offer, ";")
		return !slices.Contains([]string{"gzip", "deflate", "zstd", "identity"}, strings.ToLower(strings.TrimSpace(name)))
	})
	if len(offers) == 0 {
		offers = []string{"identity"}
	}
	header[field] = []string{strings.TrimSpace(strings.Join(offers, ","))}
}
