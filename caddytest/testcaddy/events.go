package main

import (
	"context"
	"fmt"
	"os"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

func init() { caddy.RegisterModule(eventLog{}) }

// eventLog prints each event, as a subscriber gets it.
type eventLog struct{}

func (eventLog) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "events.handlers.test_log", New: func() caddy.Module { return new(eventLog) }}
}

func (eventLog) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }

func (eventLog) Handle(_ context.Context, e caddy.Event) error {
	_, err := fmt.Fprintln(os.Stderr, e.Name(), e.Data["credential"], e.Data["state"], e.Data)
	return err
}
