// Package fieldmask selects parts of a JSON document.
//
//	mask  = [ list ]
//	list  = path { "," path }
//	path  = "(" list ")" | step [ "." path ]
//	step  = "*" | key | quoted key
//
// White space between tokens is ignored. In an array, a key is an index.
package fieldmask

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Mask is a tree of selected keys. The zero Mask selects everything.
type Mask struct {
	keys map[string]*Mask
	star *Mask
}

func (m *Mask) whole() bool { return len(m.keys) == 0 && m.star == nil }

// union returns what either mask selects, reusing their nodes. Nil selects nothing.
func union(a, b *Mask) *Mask {
	switch {
	case a == nil:
		return b
	case b == nil, a.whole():
		return a
	case b.whole():
		return b
	}
	if a.keys == nil {
		a.keys = make(map[string]*Mask)
	}
	for key, sub := range b.keys {
		a.keys[key] = union(a.keys[key], sub)
	}
	a.star = union(a.star, b.star)
	return a
}

// String returns the canonical form: keys sorted, common prefixes grouped.
func (m *Mask) String() string { return strings.Join(m.paths(), ",") }

func (m *Mask) paths() []string {
	var paths []string
	if m.star != nil {
		paths = append(paths, "*"+m.star.suffix())
	}
	for _, key := range slices.Sorted(maps.Keys(m.keys)) {
		paths = append(paths, Quote(key)+m.keys[key].suffix())
	}
	return paths
}

func (m *Mask) suffix() string {
	switch paths := m.paths(); len(paths) {
	case 0:
		return ""
	case 1:
		return "." + paths[0]
	default:
		return ".(" + strings.Join(paths, ",") + ")"
	}
}

// Quote returns key as a mask spells it.
func Quote(key string) string {
	if key != "" && !strings.ContainsFunc(key, endsKey) {
		return key
	}
	quoted, _ := json.Marshal(key) // a string always encodes
	return string(quoted)
}

// Apply returns the selected parts of a decoded JSON value.
func (m *Mask) Apply(value any) any {
	selected, _ := apply([]*Mask{m}, value)
	return selected
}

// apply takes several masks, since a key and a wildcard may both lead to value.
func apply(masks []*Mask, value any) (selected any, ok bool) {
	if len(masks) == 0 {
		return nil, false
	}
	if slices.ContainsFunc(masks, (*Mask).whole) {
		return value, true
	}
	switch value := value.(type) {
	case map[string]any:
		object := make(map[string]any)
		for key, member := range value {
			if part, ok := apply(below(masks, key), member); ok {
				object[key] = part
			}
		}
		return object, true
	case []any:
		array := []any{}
		for i, element := range value {
			if part, ok := apply(below(masks, strconv.Itoa(i)), element); ok {
				array = append(array, part)
			}
		}
		return array, true
	}
	return nil, value == nil // a null object stays null
}

func below(masks []*Mask, key string) []*Mask {
	var subs []*Mask
	for _, m := range masks {
		subs = append(subs, m.keys[key], m.star)
	}
	return slices.DeleteFunc(subs, func(m *Mask) bool { return m == nil })
}

// Path names one value.
type Path []string

// Lookup returns the value at the path in a decoded JSON document, or nil.
func (p Path) Lookup(value any) any {
	for _, key := range p {
		switch parent := value.(type) {
		case map[string]any:
			value = parent[key]
		case []any:
			i, err := strconv.Atoi(key)
			if err != nil || i < 0 || i >= len(parent) {
				return nil
			}
			value = parent[i]
		default:
			return nil
		}
	}
	return value
}
