package credential_test

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
)

func init() { caddy.RegisterModule(Ticket{}) }

// Ticket makes a token that is good for ten minutes.
type Ticket struct {
	// The variable that names the service.
	Variable string `json:"variable"`
}

func (Ticket) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "upstream_auth.sources.ticket", New: func() caddy.Module { return new(Ticket) }}
}

// UnmarshalCaddyfile parses: source ticket <variable>
func (t *Ticket) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); !d.AllArgs(&t.Variable) {
		return d.ArgErr()
	}
	return nil
}

func (t *Ticket) Fetch(context.Context, credential.Request) (credential.Credential, error) {
	service := os.Getenv(t.Variable)
	if service == "" {
		return credential.Credential{}, credential.Errorf(credential.NotConfigured, "%s is not set", t.Variable)
	}
	expiry := time.Now().Add(10 * time.Minute)
	return credential.Credential{Token: fmt.Sprint(service, ":", expiry.Unix()), Expiry: expiry}, nil
}

func Example() {
	var source credential.Source = &Ticket{Variable: "NO_SUCH_VARIABLE"}
	_, err := source.Fetch(context.Background(), credential.Request{})
	fmt.Println(credential.AsError(err).Kind, "-", err)
	// Output: not_configured - NO_SUCH_VARIABLE is not set
}
