package upstreamauth

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
	"github.com/upstream-auth/caddy-upstream-auth/internal/secret"
)

// refreshers holds a *refresher for each set of sources in any config.
var refreshers = caddy.NewUsagePool()

// binding is a config's side of a credential: all that dies with the config.
type binding struct {
	key       string
	policy    policy
	chain     chain
	refresher *refresher
	metrics   fetchMetrics
	unwatch   []func()

	log  func() *zap.Logger
	emit func(event string, data map[string]any)
}

// entry is a credential under one of its names.
type entry struct {
	*binding
	app    *App
	name   string // read it through label
	inline bool
	counts requestMetrics
}

// register adds a credential to the config, or finds its equal there. An inline
// credential has no name.
func (a *App) register(ctx caddy.Context, name string, c *Credential) (*entry, error) {
	if c == nil || len(c.SourcesRaw) == 0 {
		return nil, errors.New("no source; give at least one, such as: source oauth2 { ... }")
	}
	e := &entry{app: a, name: name, inline: name == ""}
	if e.inline {
		e.name = inlineName(c.SourcesRaw)
	}
	b, err := a.load(ctx, name, c)
	if err != nil {
		return nil, err
	}

	if first := a.bindings[b.key]; first != nil {
		if first.policy != b.policy || !slices.EqualFunc(first.chain, b.chain, func(x, y *link) bool { return x.store == y.store }) {
			return nil, fmt.Errorf("it has the same sources as credential %s, and so shares its token, but other settings; "+
				"make them equal, or name one credential and use it in both places", first.name)
		}
		if e.inline {
			return first, nil
		}
		e.binding = first.binding
	} else {
		e.binding, a.bindings[b.key] = b, e
		b.log = func() *zap.Logger { return a.logger.With(zap.String("credential", e.label())) }
		b.emit = func(event string, data map[string]any) {
			data = maps.Clone(data) // handlers may keep or change it
			data["credential"] = e.label()
			a.emit(event, data)
		}
		shared, _, _ := refreshers.LoadOrNew(b.key, func() (caddy.Destructor, error) {
			return newRefresher(new(b.policy), len(b.chain)), nil
		})
		b.refresher = shared.(*refresher)
	}
	a.entries = append(a.entries, e)
	return e, nil
}

func (a *App) load(ctx caddy.Context, name string, c *Credential) (*binding, error) {
	p, err := c.policy()
	if err != nil {
		return nil, err
	}
	raws := c.SourcesRaw // which loading clears
	modules, err := ctx.LoadModule(c, "SourcesRaw")
	if err != nil {
		return nil, err
	}

	b := &binding{policy: p}
	var keyParts []string
	for i, module := range modules.([]any) {
		l, err := newLink(module.(caddy.Module), raws[i], name)
		if err != nil {
			return nil, fmt.Errorf("source %s: %w", l.name, err)
		}
		if c.Persist == nil && l.traits.Persist || c.Persist != nil && *c.Persist {
			l.store = a.store
		} else if l.traits.Personal {
			a.logger.Warn("persist is off, so a restart loses this credential's refresh token", zap.String("credential", name))
		}
		b.chain, keyParts = append(b.chain, l), append(keyParts, l.config, l.person)
	}
	b.key = secret.Digest(keyParts...)
	return b, nil
}

func newLink(module caddy.Module, raw json.RawMessage, name string) (*link, error) {
	l := &link{name: module.CaddyModule().ID.Name()}
	var ok bool
	if l.source, ok = module.(credential.Source); !ok {
		return l, errors.New("the module is not a credential.Source")
	}
	if describer, ok := module.(credential.Describer); ok {
		l.traits = describer.Traits()
	}
	if l.traits.Personal {
		if l.person = name; name == "" {
			return l, errors.New("it acts for a person whom the config does not show, so it needs a named credential in the global options")
		}
	}

	// Encoding it again makes the order of keys and white space not count.
	var config any
	dec := json.NewDecoder(bytes.NewReader(raw))
	dec.UseNumber()
	if err := dec.Decode(&config); err != nil {
		return l, err
	}
	canonical, err := json.Marshal(config)
	l.config = secret.Digest(string(canonical))
	return l, errors.Join(err, secret.Check(string(canonical)))
}

func (b *binding) persists() bool {
	return slices.ContainsFunc(b.chain, func(l *link) bool { return l.store != nil })
}

// start watches before it fetches, so that no change falls between the two.
func (b *binding) start() {
	for i, l := range b.chain {
		if watcher, ok := l.source.(credential.Watcher); ok {
			b.unwatch = append(b.unwatch, watcher.Watch(func() { b.refresher.sourceChanged(i) }))
		}
	}
	b.refresher.attach(b)
}

func (b *binding) stop() {
	for _, stop := range b.unwatch {
		stop()
	}
	b.refresher.detach(b)
	_, _ = refreshers.Delete(b.key) // Destruct has no error
}
