package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/idp"
)

const (
	connections = 16

	// Rounds are short, so that the variants of one see the same machine.
	roundLength = 300 * time.Millisecond
)

func throughput() error {
	issuer := idp.NewFosite(time.Hour)
	defer issuer.Close()
	upstream, err := bareUpstream()
	if err != nil {
		return err
	}
	defer upstream.Close()

	const head = " /v1/items?page=2 HTTP/1.1\r\nHost: localhost\r\nUser-Agent: bench\r\nAccept: */*\r\nAccept-Encoding: gzip\r\n"
	address := upstream.Addr().String()
	variants := tokenVariants(issuer.TokenURL(), address)
	variants = append(variants,
		&variant{name: "SigV4", site: onTransport(address, "source aws\nsigv4 sqs us-east-1")},
		// What a second floor differs by is what the method cannot resolve.
		&variant{name: "floor again", site: variants[0].site},
	)
	return running("", variants, func() error {
		if err := compare("Small GETs", variants, "GET"+head+"\r\n"); err != nil {
			return err
		}
		return compare("16 KiB POSTs", variants, "POST"+head+"Content-Length: 16384\r\n\r\n"+strings.Repeat("x", 16<<10))
	})
}

func compare(title string, variants []*variant, request string) error {
	rates := make([][]float64, len(variants))
	served := make([]int64, len(variants))
	cpu := make([]time.Duration, len(variants))
	for i, v := range variants {
		if _, _, err := load(v.Address, []byte(request), time.Second); err != nil {
			return fmt.Errorf("%s: %w", v.name, err)
		}
		cpu[i] = -v.CPU()
	}
	for round := range *rounds {
		for turn := range variants {
			i := (round + turn) % len(variants)
			n, took, err := load(variants[i].Address, []byte(request), roundLength)
			if err != nil {
				return fmt.Errorf("%s: %w", variants[i].name, err)
			}
			served[i] += n
			rates[i] = append(rates[i], float64(n)/took.Seconds())
		}
	}

	ratio := func(i, to int) string {
		ratios := make([]float64, *rounds)
		for round := range ratios {
			ratios[round] = rates[i][round] / rates[to][round]
		}
		return fmt.Sprintf("%.3f (%.2f to %.2f)", quantile(ratios, 0.5), quantile(ratios, 0.25), quantile(ratios, 0.75))
	}
	table(title, "Variant", "Requests/s", "Of the floor", "Of the baseline", "CPU per request")
	for i, v := range variants {
		each := (cpu[i] + v.CPU()).Seconds() / float64(served[i]) * 1e6
		fmt.Printf("| %s | %.0f | %s | %s | %.1f µs |\n", v.name, quantile(rates[i], 0.5), ratio(i, 0), ratio(i, 1), each)
	}
	return nil
}

// The client and the upstream share the processors with Caddy, so they do next
// to nothing: any work of theirs would hide a difference between the variants.

// load repeats a request on each connection for d.
func load(address string, request []byte, d time.Duration) (served int64, took time.Duration, err error) {
	var count atomic.Int64
	var wg sync.WaitGroup
	errs := make([]error, connections)
	began := time.Now()
	for i := range connections {
		wg.Go(func() {
			conn, err := net.Dial("tcp", address)
			if err != nil {
				errs[i] = err
				return
			}
			defer conn.Close()
			for r := bufio.NewReader(conn); errs[i] == nil && time.Since(began) < d; count.Add(1) {
				if _, errs[i] = conn.Write(request); errs[i] == nil {
					errs[i] = readMessage(r, "HTTP/1.1 200")
				}
			}
		})
	}
	wg.Wait()
	return count.Load(), time.Since(began), errors.Join(errs...)
}

// readMessage skips an HTTP message, which must have a line that starts with want.
func readMessage(r *bufio.Reader, want string) error {
	var length int
	var found bool
	for {
		line, err := r.ReadSlice('\n')
		if err != nil {
			return err
		}
		found = found || bytes.HasPrefix(line, []byte(want))
		if value, ok := bytes.CutPrefix(line, []byte("Content-Length: ")); ok {
			length, _ = strconv.Atoi(string(bytes.TrimSpace(value)))
		}
		if len(line) == len("\r\n") {
			if _, err = r.Discard(length); !found {
				return fmt.Errorf("a message without %q", want)
			}
			return err
		}
	}
}

// bareUpstream answers each request that has a credential, and hangs up on any other.
func bareUpstream() (net.Listener, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	answer := []byte("HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: 2\r\n\r\n{}")
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				for r := bufio.NewReaderSize(conn, 32<<10); readMessage(r, "Authorization: ") == nil; {
					_, _ = conn.Write(answer) // the next read fails too
				}
			}()
		}
	}()
	return listener, nil
}
