// Package sourcetest has what the tests of sources share.
package sourcetest

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
)

// Load takes a source from its Caddyfile form, such as "static t1", through
// JSON to a provisioned module. A semicolon ends a line.
func Load[T credential.Source](t *testing.T, format string, args ...any) T {
	t.Helper()
	text := fmt.Sprintf(strings.ReplaceAll(format, ";", "\n"), args...)
	d := caddyfile.NewTestDispenser(text)
	d.Next()
	id := "upstream_auth.sources." + d.Val()
	parsed, err := caddyfile.UnmarshalModule(d, id)
	Must(t, err)
	raw, err := json.Marshal(parsed)
	Must(t, err)
	ctx, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
	t.Cleanup(cancel)
	module, err := ctx.LoadModuleByID(id, raw)
	Must(t, err)
	return module.(T)
}

// Must ends the test on an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// File writes a file that lasts for the test, and returns its path.
func File(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	Must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// WantError checks a failure's kind and words. Secrets in tests start with "canary".
func WantError(t *testing.T, err error, kind credential.Kind, parts ...string) {
	t.Helper()
	if err == nil {
		t.Errorf("no error, want %q", parts)
		return
	}
	e := credential.AsError(err)
	text := e.Error() + "; " + e.Hint
	if e.Kind != kind || strings.Contains(text, "canary") {
		t.Errorf("got %s %q, want %s and no secret", e.Kind, text, kind)
	}
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in %q", part, text)
		}
	}
}

// JWT returns a token with these claims and no real signature.
func JWT(format string, args ...any) string {
	return "e30." + base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, format, args...)) + ".c2ln"
}

// Lasts reports whether c expires about d from now, or never for zero.
func Lasts(c credential.Credential, d time.Duration) bool {
	return d == 0 && c.Expiry.IsZero() || d != 0 && (time.Until(c.Expiry)-d).Abs() < time.Minute
}

// Saved returns text in the forms that editors and shells save it in.
func Saved(text string) map[string]string {
	windows := strings.ReplaceAll(text+"\n", "\n", "\r\n")
	encode := func(e encoding.Encoding) string {
		encoded, _ := e.NewEncoder().String(windows) // any UTF-8 encodes
		return encoded
	}
	return map[string]string{
		"clean": text, "LF": text + "\n", "CRLF": windows, "CR": strings.ReplaceAll(text+"\n", "\n", "\r"),
		"blanks": "\n" + text + " \n \n", "UTF-8 mark": "\ufeff" + windows,
		"UTF-16":           encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16, unmarked": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
	}
}
