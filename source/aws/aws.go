// Package aws is the source of AWS keys, found as the AWS SDKs find them.
package aws

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/issuer"
	"github.com/upstream-auth/caddy-upstream-auth/internal/option"
	"github.com/upstream-auth/caddy-upstream-auth/internal/secret"
)

func init() { caddy.RegisterModule(Source{}) }

// Source gets keys from the environment, a web identity, shared files and
// profiles, SSO, a credential process, a container endpoint or the instance
// metadata, and can assume a role with them.
type Source struct {
	// The profile in the shared files. Default: AWS_PROFILE, or default.
	Profile string `json:"profile,omitempty"`

	// The region of the STS endpoint. Default: the SDK's, or us-east-1.
	Region string `json:"region,omitempty"`

	// A role to assume with the keys that were found.
	RoleARN string `json:"role_arn,omitempty"`

	// The external id that the role's trust policy asks for.
	ExternalID string `json:"external_id,omitempty"`

	// The name of the role's session. Default: caddy-upstream-auth.
	SessionName string `json:"session_name,omitempty"`

	// How long the role's session lasts. Default: 1h.
	Duration caddy.Duration `json:"duration,omitempty"`

	// The URL of STS, for a private endpoint or another implementation.
	STSEndpoint string `json:"sts_endpoint,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (Source) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "upstream_auth.sources.aws", New: func() caddy.Module { return new(Source) }}
}

// UnmarshalCaddyfile parses a "source aws" block.
func (s *Source) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() {
		return d.Err("source aws takes a block and no arguments")
	}
	return option.Block(d,
		option.String("profile <name>", &s.Profile),
		option.String("region <region>", &s.Region),
		option.String("role_arn <arn>", &s.RoleARN),
		option.String("external_id <id>", &s.ExternalID),
		option.String("session_name <name>", &s.SessionName),
		option.Duration("duration <duration>", &s.Duration),
		option.Value("sts_endpoint <url>", &s.STSEndpoint, issuer.CheckURL),
	)
}

// Provision warns of an endpoint on plain HTTP.
func (s *Source) Provision(ctx caddy.Context) error {
	issuer.WarnIfPlain(ctx.Logger(), new(secret.Resolver).URL(s.STSEndpoint))
	return nil
}

// Validate checks the config.
func (s *Source) Validate() error {
	if s.RoleARN == "" && (s.ExternalID != "" || s.SessionName != "" || s.Duration != 0) {
		return errors.New("external_id, session_name and duration need role_arn")
	}
	if s.Duration != 0 && time.Duration(s.Duration) < time.Second {
		return errors.New("duration is less than a second")
	}
	if _, err := issuer.CheckURL(s.STSEndpoint); s.STSEndpoint != "" && err != nil {
		return fmt.Errorf("sts_endpoint: %w", err)
	}
	return nil
}

// Traits describes the source.
func (*Source) Traits() credential.Traits { return credential.Traits{Yields: credential.Keys} }

func (s *Source) resolve(r *secret.Resolver) Source {
	return Source{
		Profile: r.Text(s.Profile), Region: r.Text(s.Region), STSEndpoint: r.URL(s.STSEndpoint),
		RoleARN: r.Text(s.RoleARN), ExternalID: r.Secret(s.ExternalID), SessionName: r.Text(s.SessionName),
		Duration: s.Duration,
	}
}

// Identify includes the AWS_ variables, since they choose the keys too.
func (s *Source) Identify() (credential.Identity, error) {
	var r secret.Resolver
	v := s.resolve(&r)
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool { return !strings.HasPrefix(entry, "AWS_") })
	slices.Sort(env)
	return credential.Identity{
		Key:  secret.Digest(append(env, v.Profile, v.RoleARN, v.ExternalID, v.SessionName, v.STSEndpoint)...),
		Host: "aws " + v.STSEndpoint,
	}, r.Err()
}

var (
	_ credential.Source     = (*Source)(nil)
	_ credential.Describer  = (*Source)(nil)
	_ credential.Identifier = (*Source)(nil)
	_ caddy.Provisioner     = (*Source)(nil)
	_ caddy.Validator       = (*Source)(nil)
	_ caddyfile.Unmarshaler = (*Source)(nil)
)
