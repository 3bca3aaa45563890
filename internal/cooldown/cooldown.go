// Package cooldown remembers where a new credential did not help, so that a
// path which always says no cannot drain the issuer.
package cooldown

import (
	"hash/maphash"
	"maps"
	"time"
)

const (
	growth = 4

	// With this many paths cooling down, one cooldown covers all paths.
	manyPaths = 3

	// Past this many, paths are not told apart: the shared cooldown is on.
	maxPaths = 256
)

var seed = maphash.MakeSeed()

// Key stands for a method and a path, which may be long and is the caller's.
type Key uint64

// KeyOf returns the key of a request.
func KeyOf(method, path string) Key {
	return Key(maphash.Comparable(seed, [2]string{method, path}))
}

// Limits are the first and the longest cooldown.
type Limits struct{ First, Longest time.Duration }

type period struct {
	until  time.Time
	length time.Duration
}

// recent lasts twice the period. Fetches are a second apart, so three first
// cooldowns would otherwise never overlap.
func (p period) recent(now time.Time) bool { return now.Before(p.until.Add(p.length)) }

func (p period) next(now time.Time, l Limits) period {
	if now.Before(p.until) {
		return p // many requests, one piece of evidence
	}
	length := max(min(p.length*growth, l.Longest), l.First)
	return period{until: now.Add(length), length: length}
}

// Table holds one credential's cooldowns. The zero value is ready. It is not
// safe for concurrent use.
type Table struct {
	paths map[Key]period
	all   period
}

// Active reports whether a rejection at key must start no fetch.
func (t *Table) Active(key Key, now time.Time) bool {
	return now.Before(t.all.until) || now.Before(t.paths[key].until)
}

// Strike starts the next cooldown at key, unless one is running.
func (t *Table) Strike(key Key, now time.Time, l Limits) {
	forgotten := func(_ Key, p period) bool { return now.After(p.until.Add(l.Longest)) }
	maps.DeleteFunc(t.paths, forgotten)
	if t.paths == nil {
		t.paths = make(map[Key]period)
	}
	last, known := t.paths[key]
	if known || len(t.paths) < maxPaths {
		t.paths[key] = last.next(now, l)
	}

	cooling := 0
	for _, p := range t.paths {
		if p.recent(now) {
			cooling++
		}
	}
	if forgotten(key, t.all) {
		t.all = period{}
	}
	if cooling >= manyPaths || len(t.paths) == maxPaths || !known && t.all.recent(now) {
		t.all = t.all.next(now, l)
	}
}

// Clear ends the cooldown at key, and the shared one: a new credential helped.
// At a path that asked for none it proves nothing, since the fetch may have
// been what killed the old one.
func (t *Table) Clear(key Key) {
	if _, known := t.paths[key]; known {
		delete(t.paths, key)
		t.all = period{}
	}
}
