package main

import (
	"context"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

func init() {
	caddy.RegisterModule(new(baseline))
	httpcaddyfile.RegisterHandlerDirective("test_baseline", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		b := new(baseline)
		if h.Next(); !h.AllArgs(&b.TokenURL, &b.ClientID, &b.ClientSecret) {
			return nil, h.ArgErr()
		}
		return b, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("test_baseline", httpcaddyfile.Before, "reverse_proxy")
}

// baseline stamps a token in the usual way of Go programs, with x/oauth2's token source.
type baseline struct {
	TokenURL     string `json:"token_url"`
	ClientID     string `json:"client_id"`
	ClientSecret string `json:"client_secret"`

	tokens oauth2.TokenSource
}

func (*baseline) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.test_baseline", New: func() caddy.Module { return new(baseline) }}
}

func (b *baseline) Provision(caddy.Context) error {
	config := clientcredentials.Config{TokenURL: b.TokenURL, ClientID: b.ClientID, ClientSecret: b.ClientSecret, AuthStyle: oauth2.AuthStyleInHeader}
	b.tokens = config.TokenSource(context.Background())
	return nil
}

func (b *baseline) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	token, err := b.tokens.Token()
	if err != nil {
		return caddyhttp.Error(http.StatusBadGateway, err)
	}
	token.SetAuthHeader(r)
	return next.ServeHTTP(w, r)
}

var _ caddy.Provisioner = (*baseline)(nil)
