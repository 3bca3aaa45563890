package guard

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
)

func status(g Guard, peer string, header http.Header) int {
	r := httptest.NewRequest(http.MethodGet, "http://gateway:8080/", nil)
	r.RemoteAddr, r.Header = peer, header
	status, _ := g.Check(r, CallerOf(r), parseAddr(peer).String())
	return status
}

func TestDefaults(t *testing.T) {
	g, _ := New(nil, []string{"https://App.example.com:443/"})
	for peer, want := range map[string]int{
		"127.0.0.1:1": 0, "[::1]:1": 0, "172.16.0.1:1": 0, "[fd00::1%eth0]:1": 0, "[::ffff:10.0.0.1]:1": 0,
		"203.0.113.7:1": 403, "[2001:db8::1]:1": 403, "100.64.0.1:1": 403, "": 403,
	} {
		if got := status(g, peer, nil); got != want {
			t.Errorf("%s: got %d", peer, got)
		}
	}
	for line, want := range map[string]int{
		"X-Forwarded-For: 10.0.0.1:4711, [::1]:2, fd00::2": 0,
		"X-Forwarded-For: unknown":                         403,
		"X-Real-Ip: 203.0.113.7":                           403,
		`Forwarded: proto=https;For="[::1]:80"`:            0,
		"Forwarded: for=10.0.0.1, for=_hidden":             403,
		"Sec-Fetch-Site: none":                             0,
		"Sec-Fetch-Site: same-site":                        403,
		"Origin: http://gateway:8080":                      0,
		"Origin: http://gateway:8081":                      403,
		"Origin: https://app.example.com":                  0,
		"Origin: null":                                     403,
	} {
		field, value, _ := strings.Cut(line, ": ")
		if got := status(g, "127.0.0.1:1", http.Header{field: {value}}); got != want {
			t.Errorf("%s: got %d", line, got)
		}
	}
}

func FuzzForwarded(f *testing.F) {
	f.Add(`for="[::1]:1";by=x, 10.0.0.1`, []byte{203, 0, 113, 7})
	f.Fuzz(func(t *testing.T, forged string, client []byte) {
		addr, ok := netip.AddrFromSlice(client)
		if !ok || isPrivate(addr.Unmap()) {
			return
		}
		// Whatever the client wrote, the load balancer adds its address.
		g, _ := New(nil, nil)
		for field, value := range map[string]string{"X-Forwarded-For": forged + ", " + addr.String(), "Forwarded": forged + `,for="` + addr.String() + `"`} {
			if status(g, "10.0.0.1:1", http.Header{field: {value}}) != http.StatusForbidden {
				t.Errorf("%s: %s is let in", field, value)
			}
		}
	})
}
