// Package storetest has a storage for tests on fake time, which files cannot have.
package storetest

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
)

// Fault is a way for the storage to fail.
type Fault int

// The faults.
const (
	Healthy Fault = iota
	Down
	Hung
	Full
)

var errFault = errors.New("injected fault")

// Memory is a storage in memory. The zero value is ready.
type Memory struct {
	certmagic.Storage // the methods that the plugin does not call

	mu    sync.Mutex
	data  map[string][]byte
	locks map[string]bool
	fault Fault
}

// Fail sets the fault.
func (m *Memory) Fail(fault Fault) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = fault
}

// LoseLocks frees every lock, and tells no holder.
func (m *Memory) LoseLocks() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.locks)
}

func (m *Memory) do(ctx context.Context, writes bool, op func() error) error {
	m.mu.Lock()
	if m.data == nil {
		m.data, m.locks = make(map[string][]byte), make(map[string]bool)
	}
	fault := m.fault
	if fault == Healthy || fault == Full && !writes {
		defer m.mu.Unlock()
		return op()
	}
	m.mu.Unlock()
	if fault == Hung {
		<-ctx.Done()
	}
	return errFault
}

// Store implements [certmagic.Storage].
func (m *Memory) Store(ctx context.Context, key string, value []byte) error {
	return m.do(ctx, true, func() error {
		m.data[key] = value
		return nil
	})
}

// Load implements [certmagic.Storage].
func (m *Memory) Load(ctx context.Context, key string) (value []byte, err error) {
	err = m.do(ctx, false, func() error {
		if value = m.data[key]; value == nil {
			return fs.ErrNotExist
		}
		return nil
	})
	return value, err
}

// Delete implements [certmagic.Storage].
func (m *Memory) Delete(ctx context.Context, key string) error {
	return m.do(ctx, false, func() error {
		delete(m.data, key)
		return nil
	})
}

// List returns every key.
func (m *Memory) List(ctx context.Context, _ string, _ bool) (keys []string, err error) {
	err = m.do(ctx, false, func() error {
		keys = slices.Sorted(maps.Keys(m.data))
		return nil
	})
	return keys, err
}

// Lock polls once a second, as the file storage does.
func (m *Memory) Lock(ctx context.Context, name string) error {
	for {
		var taken bool
		err := m.do(ctx, false, func() error {
			taken, m.locks[name] = m.locks[name], true
			return nil
		})
		if err != nil || !taken {
			return err
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Unlock works whatever the fault, as if the lock had gone stale.
func (m *Memory) Unlock(_ context.Context, name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.locks, name)
	return nil
}
