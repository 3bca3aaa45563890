package caddytest

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/harness"
)

const h2c = "servers {\nprotocols h1 h2 h2c\n}\n"

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	t.Cleanup(cancel)
	return ctx
}

// Each stream is opened with a revoked token, so that it is a replay too.
func TestStreams(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		heard := make(chan struct{})
		mux := http.NewServeMux()
		mux.HandleFunc("/", harness.Digest)
		mux.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, "data: first\n\n")
			_ = http.NewResponseController(w).Flush()
			select {
			case <-heard:
				fmt.Fprint(w, "data: second\n\n")
			case <-r.Context().Done():
			}
		})
		mux.HandleFunc("/socket", func(w http.ResponseWriter, r *http.Request) {
			if conn, err := websocket.Accept(w, r, nil); err == nil {
				stream := websocket.NetConn(context.Background(), conn, websocket.MessageText)
				_, _ = io.Copy(stream, stream)
			}
		})
		mux.HandleFunc("/trailers", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Trailer", "X-Echo")
			harness.Digest(w, r)
			w.Header().Set("X-Echo", r.Trailer.Get("X-Sum"))
		})
		api := upstream(t, issuer.Valid, mux.ServeHTTP)
		c := start(t, h2c, m.route("", oauth2(issuer.Front)+"start required", api.URL))

		t.Run("server-sent events", func(t *testing.T) {
			issuer.Revoke()
			res, err := harness.Client.Get(c.URL + "/events")
			must(t, err)
			defer res.Body.Close()
			events := bufio.NewReader(res.Body)
			line, _ := events.ReadString('\n')
			equal(t, "first event", line, "data: first\n")
			close(heard)
			rest, _ := io.ReadAll(events)
			equal(t, "the rest", string(rest), "\ndata: second\n\n")
		})
		t.Run("WebSocket", func(t *testing.T) {
			issuer.Revoke()
			ctx := patient(t)
			conn, _, err := websocket.Dial(ctx, c.URL+"/socket", nil) //nolint:bodyclose // the connection has it
			must(t, err)
			defer conn.CloseNow() //nolint:errcheck // the test is over
			for _, text := range []string{"one", "two"} {
				must(t, conn.Write(ctx, websocket.MessageText, []byte(text)))
				_, got, err := conn.Read(ctx)
				must(t, err)
				equal(t, "echo", string(got), text)
			}
		})
		t.Run("trailers", func(t *testing.T) {
			issuer.Revoke()
			req, _ := http.NewRequest(http.MethodPost, c.URL+"/trailers", io.MultiReader(strings.NewReader("body")))
			req.Trailer = http.Header{"X-Sum": {"42"}}
			equal(t, "trailer", harness.Do(harness.Client, req).Trailer.Get("X-Echo"), "42")
		})
		t.Run("Expect", func(t *testing.T) {
			issuer.Revoke()
			equal(t, "body", harness.Send(http.MethodPut, c.URL, strings.NewReader("body"), "Expect", "100-continue").Body, sum([]byte("body")))
		})
		t.Run("HTTP/2", func(t *testing.T) {
			issuer.Revoke()
			client := &http.Transport{Protocols: new(http.Protocols)}
			client.Protocols.SetUnencryptedHTTP2(true)
			body := randomBody(2, 500_000)
			req, _ := http.NewRequestWithContext(patient(t), http.MethodPost, c.URL, strings.NewReader(string(body)))
			equal(t, "body", harness.Do(&http.Client{Transport: client}, req).Body, sum(body))
		})
		equal(t, "fetches", issuer.Fetches(), 6)
	})
}

func TestGRPCStream(t *testing.T) {
	bothModes(t, func(t *testing.T, m mode) {
		issuer := fosite(t, time.Hour)
		server := grpc.NewServer(grpc.StreamInterceptor(func(srv any, s grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) error {
			if token := metadata.ValueFromIncomingContext(s.Context(), "authorization"); !issuer.Valid(strings.TrimPrefix(token[0], "Bearer ")) {
				return grpcstatus.Error(codes.Unauthenticated, "bad token")
			}
			return next(srv, s)
		}))
		reflection.RegisterV1(server) // a bidirectional stream that needs no generated code
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		go server.Serve(listener) //nolint:errcheck // it ends with Stop
		t.Cleanup(server.Stop)
		c := start(t, h2c, m.route("", oauth2(issuer.Front)+"start required", "h2c://"+listener.Addr().String()))
		conn, err := grpc.NewClient(c.Address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
		must(t, err)
		defer conn.Close()

		// The client sends its next message only once the last is answered, so
		// the rejected attempt is left waiting on a silent body.
		issuer.Revoke()
		stream, err := reflectionpb.NewServerReflectionClient(conn).ServerReflectionInfo(patient(t))
		must(t, err)
		for _, host := range []string{"one", "two", "three"} {
			must(t, stream.Send(&reflectionpb.ServerReflectionRequest{Host: host, MessageRequest: new(reflectionpb.ServerReflectionRequest_ListServices)}))
			answer, err := stream.Recv()
			must(t, err)
			equal(t, "answer", answer.GetValidHost(), host)
		}
		must(t, stream.CloseSend())
		_, err = stream.Recv()
		equal(t, "end of the stream", err, io.EOF)
		equal(t, "fetches", issuer.Fetches(), 2)
	})
}

// peakGrowth returns by how much Caddy's peak memory grows while work runs.
func peakGrowth(c *caddy, work func()) int64 {
	if runtime.GOOS != "linux" {
		c.t.Skip("peak memory is read from /proc")
	}
	before, err := c.PeakMemory()
	must(c.t, err)
	work()
	after, err := c.PeakMemory()
	must(c.t, err)
	c.t.Logf("peak memory grew by %.1f MiB", float64(after-before)/(1<<20))
	return after - before
}

// Not parallel: it would starve the others of processor time.
func TestGibibyteUploadInConstantMemory(t *testing.T) {
	for _, m := range []mode{directive, transport} {
		t.Run(string(m), func(t *testing.T) {
			const size = 1 << 30
			api := serve(t, func(w http.ResponseWriter, r *http.Request) {
				n, _ := io.Copy(io.Discard, r.Body)
				fmt.Fprint(w, n, " ", harness.Bearer(r))
			})
			c := start(t, "", m.route("", "source static t1", api.URL))
			c.want(200, "/")
			atMost(t, "growth", peakGrowth(c, func() {
				req, _ := http.NewRequest(http.MethodPut, c.URL, io.LimitReader(harness.Zeros{}, size))
				equal(t, "answer", harness.Do(&http.Client{Transport: harness.Client.Transport}, req).Body, fmt.Sprint(size, " t1"))
			}), 64<<20)
		})
	}
}
