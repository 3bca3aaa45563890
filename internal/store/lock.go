package store

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path"
	"sync/atomic"
	"time"
)

const (
	// How often those who wait for the lock look for the record instead.
	watchInterval = 100 * time.Millisecond

	// How often the holder of a claim writes it again, or retries its record.
	beatInterval = 500 * time.Millisecond

	// How long a claim must stand before it counts: briefly, to settle a tie,
	// and for several beats if it replaced one whose holder may be alive.
	tieWait      = 50 * time.Millisecond
	takeoverWait = 8 * beatInterval
)

var errBusy = errors.New("storage: another instance is renewing this credential")

// lock is a held lock on one record.
type lock struct {
	store *Store
	id    string

	unlock   func()
	claimID  []byte      // set once claimed
	spending atomic.Bool // a refresh token depends on this lock
	released chan struct{}
}

// lock waits for the record's lock, and calls watch now and then meanwhile. An
// error from watch ends the wait. Watching needs only Lock, which every storage
// has, and ends as soon as the holder has written, not at the lock's next poll.
func (s *Store) lock(ctx context.Context, id string, watch func() error) (*lock, error) {
	name := folder + "_" + id
	// Some storages keep a lock alive only while its context is.
	lockCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	unlock := func() {
		defer cancel()
		// A lock that stays behind goes stale.
		_ = s.call(context.WithoutCancel(ctx), func(ctx context.Context) error { return s.storage.Unlock(ctx, name) })
	}
	got := make(chan error)
	go func() {
		err := s.storage.Lock(lockCtx, name)
		select {
		case got <- err:
		case <-lockCtx.Done():
			if err == nil {
				unlock()
			}
		}
	}()

	tick := time.NewTicker(watchInterval)
	defer tick.Stop()
	var err error
	for err == nil {
		select {
		case err = <-got:
			if err == nil {
				held := &lock{store: s, id: id, unlock: unlock, released: make(chan struct{})}
				process.add(held)
				return held, nil
			}
			err = fmt.Errorf("storage: locking %s: %w", name, err)
		case <-tick.C:
			err = watch()
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	cancel()
	return nil, err
}

// edit calls change with the record, under its lock.
func (s *Store) edit(ctx context.Context, id string, change func(Record) error) error {
	held, err := s.lock(ctx, id, func() error { return nil })
	if err != nil {
		return err
	}
	defer held.release()
	stored, err := s.Load(ctx, id)
	if err == nil && stored.RefreshToken != "" {
		// Writing beside another's exchange would undo that.
		if err = held.claim(ctx); err == nil {
			stored, err = s.Load(ctx, id)
		}
	}
	if err != nil {
		return err
	}
	return change(stored)
}

func (l *lock) release() {
	if l.claimID != nil {
		// A claim that stays behind costs the next holder a wait.
		_ = l.store.remove(context.Background(), claimName(l.id))
	}
	l.unlock()
	process.remove(l)
	close(l.released)
}

func claimName(id string) string { return path.Join(folder, id+".claim") }

// claim comes before a refresh token is spent. It proves that the storage is
// writable, and backs up the lock, which some storages lose without a word: a
// living holder keeps writing its claim, so that a second one does not stand.
func (l *lock) claim(ctx context.Context) error {
	l.spending.Store(true)
	if !process.usable(l.store) {
		return errors.New("storage: closed by a reload")
	}
	previous, err := l.store.get(ctx, claimName(l.id))
	if err != nil {
		return err
	}
	id := []byte(rand.Text())
	if err := l.store.put(ctx, claimName(l.id), id); err != nil {
		return err
	}
	if previous == nil {
		time.Sleep(tieWait)
		err = l.stands(ctx, id)
	} else {
		err = l.takeOver(ctx, id)
	}
	if err != nil {
		return err
	}
	l.claimID = id
	return context.Cause(ctx)
}

// stands reports whether the claim is still the one with this id.
func (l *lock) stands(ctx context.Context, id []byte) error {
	current, err := l.store.get(context.WithoutCancel(ctx), claimName(l.id))
	if err == nil && !bytes.Equal(current, id) {
		return errBusy
	}
	return err
}

// takeOver listens for the beat of the holder before. Silence counts only while
// the storage would have taken that beat, so it is probed all along.
func (l *lock) takeOver(ctx context.Context, id []byte) error {
	probe := path.Join(folder, l.id+".probe")
	defer l.store.remove(context.WithoutCancel(ctx), probe) //nolint:errcheck // it holds nothing
	for range takeoverWait / watchInterval {
		time.Sleep(watchInterval)
		if err := cmp.Or(l.store.put(ctx, probe, id), l.stands(ctx, id)); err != nil {
			return err
		}
	}
	return nil
}

// beat writes the claim again and again, until the returned function is called.
func (l *lock) beat() (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for {
			select {
			case <-time.After(beatInterval):
				_ = l.store.put(context.Background(), claimName(l.id), l.claimID) // the next beat tries again
			case <-quit:
				return
			}
		}
	}()
	return func() {
		close(quit)
		<-done
	}
}
