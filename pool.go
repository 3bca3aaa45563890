package upstreamauth

import (
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
)

// pool says which credential each upstream of a reverse_proxy gets.
type pool struct {
	proxy    *reverseproxy.Handler
	fallback *lender // nil if only some members have a credential
	members  map[string]*lender
}

func (t *Transport) provisionPool(ctx caddy.Context, wants credential.Yield) (err error) {
	p := pool{proxy: new(reverseproxy.Handler), members: make(map[string]*lender)}
	for _, module := range ctx.Modules() {
		if proxy, ok := module.(*reverseproxy.Handler); ok {
			p.proxy = proxy
		}
	}
	if t.Name != "" || t.hasInline() {
		if p.fallback, err = t.ownLender(ctx, wants); err != nil {
			return err
		}
	}

	known, complete := upstreamsOf(p.proxy)
	for address, name := range t.For {
		// A typo would send the member another's credential.
		if complete && !slices.Contains(known, memberKey(address)) {
			return fmt.Errorf("for %s: no such upstream; the pool has: %s", address, strings.Join(known, ", "))
		}
		l, err := t.namedLender(name, wants)
		if err != nil {
			return fmt.Errorf("for %s: %w", address, err)
		}
		p.members[memberKey(address)] = l
	}
	if checks := p.proxy.HealthChecks; checks != nil && checks.Active != nil && checks.Active.Port != 0 {
		for _, address := range slices.Sorted(maps.Keys(t.For)) {
			host, _, _ := net.SplitHostPort(address)
			if key := memberKey(net.JoinHostPort(host, strconv.Itoa(checks.Active.Port))); !slices.Contains(known, key) {
				p.members[key] = p.members[memberKey(address)]
			}
		}
	}
	t.pool = p
	return nil
}

// upstreamsOf returns the addresses that are known at load, and whether that is all.
func upstreamsOf(proxy *reverseproxy.Handler) (known []string, complete bool) {
	for _, upstream := range proxy.Upstreams {
		if !strings.Contains(upstream.Dial, "{") {
			known = append(known, memberKey(upstream.Dial))
		}
	}
	return known, len(known) > 0 && len(known) == len(proxy.Upstreams) && proxy.DynamicUpstreamsRaw == nil
}

// memberKey spells an address as reverse_proxy's dial info does.
func memberKey(address string) string {
	if parsed, err := caddy.ParseNetworkAddress(address); err == nil {
		address = parsed.JoinHostPort(0)
	}
	return strings.ToLower(address)
}

func (p *pool) lenderFor(req *http.Request) *lender {
	if len(p.members) > 0 {
		dial, _ := reverseproxy.GetDialInfo(req.Context())
		if l := p.members[strings.ToLower(dial.Address)]; l != nil {
			return l
		}
	}
	return p.fallback
}
