package replay

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
	"pgregory.net/rapid"
)

func TestEachReaderSeesTheSameBytes(t *testing.T) {
	_ = flag.Set("rapid.seed", "1")
	rapid.Check(t, func(t *rapid.T) {
		data := make([]byte, rapid.IntRange(0, 4*chunkSize).Draw(t, "size"))
		for i := range data {
			data[i] = byte(i % 251)
		}
		length := rapid.SampledFrom([]int64{-1, int64(len(data))}).Draw(t, "length")
		limit := int64(len(data) + rapid.IntRange(-2*chunkSize, 2).Draw(t, "slack"))
		body, reader := Keep(io.NopCloser(iotest.DataErrReader(bytes.NewReader(data))), length, max(limit, 0))

		var got []byte
		for _, n := range rapid.SliceOfN(rapid.Int64Range(0, int64(len(data))), 0, 3).Draw(t, "attempts") {
			part, _ := io.ReadAll(io.LimitReader(reader, n))
			got = append(got, part...)
			if next := body.Rewind(); next != nil {
				if _, err := reader.Read(make([]byte, 1)); err == nil {
					t.Fatal("the reader before still reads")
				}
				reader, got = next, nil
			} else if limit >= int64(len(data)) {
				t.Fatal("a body within the limit was not kept")
			}
		}
		body.Commit()
		rest, err := io.ReadAll(reader)
		if err != nil || !bytes.Equal(append(got, rest...), data) || inUse.Load() != 0 {
			t.Fatalf("got %d of %d bytes, %v; %d still kept", len(got)+len(rest), len(data), err, inUse.Load())
		}
	})
}

func TestReadInFlightGoesToTheNextReader(t *testing.T) {
	for _, length := range []int64{-1, 12} {
		synctest.Test(t, func(t *testing.T) {
			src, client := io.Pipe()
			body, first := Keep(src, length, 8)
			go io.Copy(io.Discard, first) //nolint:errcheck // it is cut off
			_, _ = client.Write([]byte("early "))
			synctest.Wait()
			second := body.Rewind()
			go func() {
				_, _ = client.Write([]byte("late!!")) // past the limit, but promised
				client.Close()
			}()
			if got, _ := io.ReadAll(second); string(got) != "early late!!" {
				t.Errorf("got %q", got)
			}
		})
	}
}

func TestBudgetOverAllBodies(t *testing.T) {
	inUse.Add(budget - chunkSize)
	defer inUse.Add(chunkSize - budget)
	keep := func() *Body {
		body, reader := Keep(io.NopCloser(strings.NewReader("body")), 4, 100)
		if got, _ := io.ReadAll(reader); string(got) != "body" {
			t.Errorf("got %q", got)
		}
		t.Cleanup(func() { body.Release() })
		return body
	}
	first, second := keep(), keep()
	if !first.Whole() || second.Whole() {
		t.Error("only the first fits")
	}
	if first.Release(); !keep().Whole() {
		t.Error("the memory did not come back")
	}
}

func TestPeek(t *testing.T) {
	text := strings.Repeat("0123456789", 5000)
	for encoding, compress := range map[string]func(io.Writer) io.WriteCloser{
		"gzip":    func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
		"deflate": func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) },
		"zstd": func(w io.Writer) io.WriteCloser {
			enc, _ := zstd.NewWriter(w)
			return enc
		},
	} {
		var raw bytes.Buffer
		w := compress(&raw)
		_, _ = io.WriteString(w, text)
		w.Close()
		res := &http.Response{Header: http.Header{"Content-Encoding": {encoding}}, Body: io.NopCloser(bytes.NewReader(raw.Bytes()))}
		start := Peek(res, 4096, time.Minute)
		if whole, _ := io.ReadAll(res.Body); string(start) != text[:4096] || !bytes.Equal(whole, raw.Bytes()) {
			t.Errorf("%s: peeked %d bytes, then read %d of %d", encoding, len(start), len(whole), raw.Len())
		}
	}

	broken := errors.New("broken")
	res := &http.Response{Body: io.NopCloser(io.MultiReader(strings.NewReader("half"), iotest.ErrReader(broken)))}
	Peek(res, 4096, time.Minute)
	if got, err := io.ReadAll(res.Body); string(got) != "half" || !errors.Is(err, broken) {
		t.Errorf("got %q, %v", got, err)
	}
}
