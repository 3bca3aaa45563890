package main

import (
	"context"
	"os"
	"path/filepath"
	"syscall"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/certmagic"
)

func init() { caddy.RegisterModule(new(faultyStorage)) }

// faultyStorage is Caddy's file storage, failing as the file "fault" in its
// folder says: down, read-only or full. Permissions would not stop root.
type faultyStorage struct {
	certmagic.FileStorage
}

func (*faultyStorage) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.storage.test_faulty", New: func() caddy.Module { return new(faultyStorage) }}
}

func (s *faultyStorage) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); !d.AllArgs(&s.Path) {
		return d.ArgErr()
	}
	return nil
}

func (s *faultyStorage) CertMagicStorage() (certmagic.Storage, error) { return s, nil }

func (s *faultyStorage) fault() string {
	fault, _ := os.ReadFile(filepath.Join(s.Path, "fault"))
	return string(fault)
}

func (s *faultyStorage) Load(ctx context.Context, key string) ([]byte, error) {
	if s.fault() == "down" {
		return nil, syscall.EIO
	}
	return s.FileStorage.Load(ctx, key)
}

func (s *faultyStorage) Lock(ctx context.Context, name string) error {
	if fault := s.fault(); fault == "down" || fault == "read-only" {
		return syscall.EROFS
	}
	return s.FileStorage.Lock(ctx, name)
}

func (s *faultyStorage) Store(ctx context.Context, key string, value []byte) error {
	if s.fault() != "" {
		return syscall.ENOSPC
	}
	return s.FileStorage.Store(ctx, key, value)
}
