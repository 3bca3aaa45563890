package upstreamauth

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/status"
)

// What operators ask of a refresher.

var (
	errStillFetching = errors.New("the fetch has not finished")
	errNoLogin       = errors.New("only grant device_code has a login; for grant refresh_token, set a new refresh_token in the config")
)

// refresh forces a fetch, and returns its outcome if that comes within wait.
func (r *refresher) refresh(ctx context.Context, wait time.Duration) error {
	var target uint64
	r.update(func() {
		r.markUsed()
		r.demand.operator = true
		r.endBackoff()
		if target = r.fetches + 1; r.fetching {
			target++ // that one began too early to count
		}
	})
	return r.await(ctx, wait, func() bool { return r.fetches >= target })
}

// firstFetch waits until there is a credential to send, or a fetch has failed.
func (r *refresher) firstFetch(ctx context.Context) error {
	var usable bool
	err := r.await(ctx, never, func() bool {
		usable = r.usable()
		return usable || r.backingOff()
	})
	if usable {
		return nil
	}
	return err
}

func (r *refresher) usable() bool {
	age := r.policy.age(&r.snapshot, r.clock())
	return age == status.Fresh || age == status.Due
}

// await waits for done, and returns the last fetch's failure.
func (r *refresher) await(ctx context.Context, wait time.Duration, done func() bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for began := r.clock(); !done(); {
		left := wait - r.clock().since(began)
		if left <= 0 || r.ctx.Err() != nil {
			return errStillFetching
		}
		if err := r.wait(ctx, left); err != nil {
			return err
		}
	}
	if r.failure != nil {
		return r.failure.err
	}
	return nil
}

// forget drops the credential here and in storage, and keeps any refresh token.
func (r *refresher) forget(ctx context.Context, b *binding) error {
	ctx, cancel := context.WithTimeoutCause(ctx, b.policy.timeout, errors.New("storage: the record's lock is held"))
	defer cancel()
	var errs []error
	for i, l := range b.chain {
		if identity, err := l.identify(); err == nil {
			errs = append(errs, r.keepers[i].Forget(ctx, l.store, l.recordID(identity)))
		}
	}
	r.update(func() { r.publish(nil) })
	return errors.Join(errs...)
}

// login is a person's login, from its prompt to its end.
type login struct {
	prompt credential.Prompt
	done   bool
	err    *credential.Error
}

// startLogin begins a login, unless one is waiting for its person. It goes on
// in the background, so that neither a reload nor a closed terminal ends it.
func (r *refresher) startLogin(ctx context.Context, b *binding) error {
	i := slices.IndexFunc(b.chain, func(l *link) bool {
		_, ok := l.source.(credential.Authorizer)
		return ok && l.traits.Personal
	})
	if i < 0 {
		return errNoLogin
	}
	r.mu.Lock()
	pending := r.login != nil && !r.login.done
	r.mu.Unlock()
	if pending {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, b.policy.timeout)
	defer cancel()
	// Nobody should approve a login that could not be stored.
	if identity, err := b.chain[i].identify(); err == nil && b.chain[i].store != nil {
		if _, err := b.chain[i].store.Load(ctx, b.chain[i].recordID(identity)); err != nil {
			return err
		}
	}
	prompt, wait, err := b.chain[i].source.(credential.Authorizer).Authorize(ctx)
	if errors.Is(err, errors.ErrUnsupported) {
		return errNoLogin
	} else if err != nil {
		return err
	}
	l := &login{prompt: prompt}
	r.update(func() { r.login = l })
	go func() {
		c, err := wait(r.ctx)
		if err == nil {
			err = r.finishLogin(i, c)
		}
		r.update(func() {
			if l.done = true; err != nil {
				l.err = credential.AsError(err)
			}
		})
	}()
	return nil
}

// finishLogin has the next fetch store the login, as it would an issuer's answer.
func (r *refresher) finishLogin(source int, c credential.Credential) error {
	r.keepers[source].Login(c)
	if err := r.refresh(r.ctx, never); err != nil {
		return fmt.Errorf("the login was approved, but is not in use yet: %w", err)
	}
	return nil
}
