package upstreamauth

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/upstream-auth/caddy-upstream-auth/internal/guard"
	"github.com/upstream-auth/caddy-upstream-auth/internal/option"
)

// The Caddyfile forms of the handler and the transport.

func init() {
	httpcaddyfile.RegisterHandlerDirective(appName, func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		handler := new(Handler)
		return handler, handler.UnmarshalCaddyfile(h.Dispenser)
	})
	// Any earlier, and the credential would reach forward_auth or another handle block.
	httpcaddyfile.RegisterDirectiveOrder(appName, httpcaddyfile.Before, "reverse_proxy")
}

// UnmarshalCaddyfile parses:
//
//	upstream_auth [<matcher>] [<name>] { ... }
func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return h.parse(d, h.check)
}

// UnmarshalCaddyfile parses:
//
//	transport upstream_auth [<name>] {
//		<the options of the directive>
//		for <host:port> <name>
//		sigv4 [<service> [<region>]] { ... }
//		http { ... }
//	}
func (t *Transport) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return t.parse(d, t.check,
		option.Map("for <host:port> <name>", &t.For),
		option.Func("sigv4 [<service> [<region>]] { ... }", func(d *caddyfile.Dispenser) error {
			args := d.RemainingArgs()
			if len(args) > 2 {
				return option.ErrUsage
			}
			t.SigV4 = &SigV4{Service: option.Optional(args, 0), Region: option.Optional(args, 1)}
			return option.Block(d,
				option.Flag("unsigned_payload", &t.SigV4.UnsignedPayload),
				option.Size("max_body <size>", &t.SigV4.MaxBody),
			)
		}),
		option.Func("http { ... }", func(d *caddyfile.Dispenser) error {
			if d.NextArg() {
				return option.ErrUsage
			}
			d.Reset()
			return t.HTTP.UnmarshalCaddyfile(d)
		}),
	)
}

func (r *Route) parse(d *caddyfile.Dispenser, check func() error, more ...option.Option) error {
	d.Next()
	at := option.Here(d)
	if d.Args(&r.Name); d.NextArg() {
		return d.Err("wrong arguments; write: upstream_auth [<name>] { ... }")
	}
	guarded := func(usage string, dst *[]string) option.Option {
		return option.Args(usage, 1, option.Many, func(args []string) error {
			*dst = append(*dst, args...)
			_, err := guard.New(r.AllowFrom, r.AllowOrigins)
			return err
		}).Repeatable()
	}
	err := option.Block(d, slices.Concat(r.options(), []option.Option{
		option.Pairs("header <field> <value>", &r.Headers),
		option.String("query <parameter>", &r.Query),
		option.Value("basic <user>", &r.Basic, func(arg string) (*string, error) { return &arg, nil }),
		option.Flag("keep_existing", &r.KeepExisting),
		option.Flag("optional", &r.Optional),
		guarded("allow_from private_ranges|any|<ranges>...", &r.AllowFrom),
		guarded("allow_origins <origins>...", &r.AllowOrigins),
		option.Func("replay off | replay { ... }", r.Replay.parse),
	}, more)...)
	if err != nil {
		return err
	}
	if err := check(); err != nil {
		return at.WrapErr(err)
	}
	return nil
}

func (r *Replay) parse(d *caddyfile.Dispenser) error {
	if d.NextArg() {
		if r.Disabled = true; d.Val() != "off" || d.Next() {
			return option.ErrUsage
		}
		return nil
	}
	return option.Block(d,
		option.Func("match { status <codes>... | header <field> [<value>] | body <text> }", r.parseMatch).Repeatable(),
		option.Value("max <count>", &r.Max, func(arg string) (int, error) {
			n, err := strconv.Atoi(arg)
			if err != nil || n < 1 {
				return 0, errors.New("the count is at least 1; for none, write replay off")
			}
			return n, nil
		}),
		option.Duration("interval <duration>", &r.Interval),
		option.Strings("methods <methods>...", &r.Methods),
		option.Size("max_body <size>", &r.MaxBody),
	)
}

// parseMatch takes a block, or one condition on the same line.
func (r *Replay) parseMatch(d *caddyfile.Dispenser) error {
	var m Match
	conditions := []option.Option{
		option.Args("status <codes>...", 1, option.Many, m.addStatuses).Repeatable(),
		option.Func("header <field> [<value>]", func(d *caddyfile.Dispenser) error {
			if m.Headers == nil {
				m.Headers = make(http.Header)
			}
			d.Reset()
			return (*caddyhttp.MatchHeader)(&m.Headers).UnmarshalCaddyfile(d)
		}).Repeatable(),
		option.String("body <text>", &m.Body),
	}
	var err error
	if d.NextArg() {
		err = option.Line(d, conditions...)
	} else {
		err = option.Block(d, conditions...)
	}
	r.Match = append(r.Match, m)
	return err
}

func (m *Match) addStatuses(args []string) error {
	for _, arg := range args {
		digits, class := strings.CutSuffix(arg, "xx")
		code, err := strconv.Atoi(digits)
		if err != nil || len(arg) != 3 || class && (code < 2 || code > 5) || !class && code < http.StatusOK {
			return fmt.Errorf("%q is not a status such as 403 or 4xx", arg)
		}
		m.StatusCode = append(m.StatusCode, code)
	}
	return nil
}

var (
	_ caddyfile.Unmarshaler = (*Handler)(nil)
	_ caddyfile.Unmarshaler = (*Transport)(nil)
)
