package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/certmagic"
	"github.com/go-redsync/redsync/v4"
	"github.com/go-redsync/redsync/v4/redis/goredis/v9"
	"github.com/redis/go-redis/v9"
)

func init() { caddy.RegisterModule(new(redisStorage)) }

const lockLease = 5 * time.Second

// redisStorage has the traits that make a network storage hard to use: it has
// no TryLock, loses a lock without telling, and stops working at Cleanup.
type redisStorage struct {
	Address string `json:"address"`

	client *redis.Client
	locks  sync.Map // of unlock functions
}

func (*redisStorage) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.storage.test_redis", New: func() caddy.Module { return new(redisStorage) }}
}

func (s *redisStorage) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); !d.AllArgs(&s.Address) {
		return d.ArgErr()
	}
	return nil
}

func (s *redisStorage) Provision(caddy.Context) error {
	s.client = redis.NewClient(&redis.Options{Addr: s.Address, MaxRetries: -1})
	return nil
}

func (s *redisStorage) Cleanup() error { return s.client.Close() }

func (s *redisStorage) CertMagicStorage() (certmagic.Storage, error) { return s, nil }

func (s *redisStorage) Store(ctx context.Context, key string, value []byte) error {
	return s.client.Set(ctx, key, value, 0).Err()
}

func (s *redisStorage) Load(ctx context.Context, key string) ([]byte, error) {
	value, err := s.client.Get(ctx, key).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, fs.ErrNotExist
	}
	return value, err
}

func (s *redisStorage) Delete(ctx context.Context, key string) error {
	return s.client.Del(ctx, key).Err()
}

func (s *redisStorage) Exists(ctx context.Context, key string) bool {
	return s.client.Exists(ctx, key).Val() > 0
}

func (s *redisStorage) List(ctx context.Context, prefix string, _ bool) ([]string, error) {
	return s.client.Keys(ctx, prefix+"/*").Result()
}

func (s *redisStorage) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	value, err := s.Load(ctx, key)
	return certmagic.KeyInfo{Key: key, Size: int64(len(value)), IsTerminal: true}, err
}

func (s *redisStorage) Lock(ctx context.Context, name string) error {
	mutex := redsync.New(goredis.NewPool(s.client)).NewMutex("locks/"+name, redsync.WithExpiry(lockLease), redsync.WithTries(1))
	for {
		err := mutex.LockContext(ctx)
		if err == nil {
			break
		}
		if _, taken := errors.AsType[*redsync.ErrTaken](err); !taken && !errors.Is(err, redsync.ErrFailed) {
			return err
		}
		select {
		case <-time.After(time.Second / 4):
		case <-ctx.Done():
			return ctx.Err()
		}
	}

	unlocked := make(chan struct{})
	released := make(chan struct{})
	s.locks.Store(name, func() {
		close(unlocked)
		<-released
	})
	go func() {
		defer close(released)
		for {
			select {
			case <-time.After(lockLease / 4):
				_, _ = mutex.Extend()
			case <-unlocked:
				_, _ = mutex.Unlock()
				return
			}
		}
	}()
	return nil
}

func (s *redisStorage) Unlock(_ context.Context, name string) error {
	unlock, ok := s.locks.LoadAndDelete(name)
	if !ok {
		return fmt.Errorf("lock %s is not held", name)
	}
	unlock.(func())()
	return nil
}

var _ caddy.Provisioner = (*redisStorage)(nil)
