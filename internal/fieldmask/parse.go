package fieldmask

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	maxSize  = 4 << 10
	maxDepth = 32
)

// Parse reads a mask. Its errors give a position, in characters from 1.
func Parse(text string) (*Mask, error) {
	if len(text) > maxSize {
		return nil, fmt.Errorf("%d bytes are over the limit of 4 KiB", len(text))
	}
	if !utf8.ValidString(text) {
		return nil, errors.New("the text is not UTF-8")
	}
	p := parser{text: text, rest: text}
	if p.skipSpace(); p.rest == "" {
		return new(Mask), nil
	}
	m, err := p.list(1, 0)
	if err == nil && p.rest != "" {
		return nil, p.expected(`"." or ","`)
	}
	return m, err
}

// ParsePath reads a mask that names exactly one value.
func ParsePath(text string) (Path, error) {
	m, err := Parse(text)
	if err != nil {
		return nil, err
	}
	var path Path
	for len(m.keys) == 1 && m.star == nil {
		for key, sub := range m.keys {
			path, m = append(path, key), sub
		}
	}
	if len(path) == 0 || !m.whole() {
		return nil, errors.New("a path names one value, such as data.token, with no comma or wildcard")
	}
	return path, nil
}

type parser struct{ text, rest string }

func (p *parser) list(keys, groups int) (*Mask, error) {
	var all *Mask
	for {
		m, err := p.path(keys, groups)
		if err != nil {
			return nil, err
		}
		if all = union(all, m); !p.take(",") {
			return all, nil
		}
	}
}

// path counts keys and groups apart, so that the canonical form of a mask
// within the limit, which may add groups, is within it too.
func (p *parser) path(keys, groups int) (*Mask, error) {
	if keys > maxDepth || groups > maxDepth {
		return nil, p.errorf("deeper than the limit of %d levels", maxDepth)
	}
	if p.take("(") {
		m, err := p.list(keys, groups+1)
		if err == nil && !p.take(")") {
			return nil, p.expected(`"," or ")"`)
		}
		if err == nil && strings.HasPrefix(p.rest, ".") {
			return nil, p.errorf("a group ends its path")
		}
		return m, err
	}

	var key string
	var err error
	star := p.take("*")
	if !star {
		if key, err = p.key(); err != nil {
			return nil, err
		}
	}
	sub := new(Mask)
	if p.take(".") {
		if sub, err = p.path(keys+1, groups); err != nil {
			return nil, err
		}
	}
	if star {
		return &Mask{star: sub}, nil
	}
	return &Mask{keys: map[string]*Mask{key: sub}}, nil
}

func (p *parser) key() (key string, err error) {
	end := strings.IndexFunc(p.rest+",", endsKey)
	key = p.rest[:end]
	if strings.HasPrefix(p.rest, `"`) {
		dec := json.NewDecoder(strings.NewReader(p.rest))
		if dec.Decode(&key) != nil {
			return "", p.errorf("the quoted key is not closed, or has a bad escape")
		}
		end = int(dec.InputOffset())
	}
	if end == 0 {
		return "", p.expected("a key")
	}
	p.rest = p.rest[end:]
	p.skipSpace()
	return key, nil
}

func endsKey(c rune) bool {
	return strings.ContainsRune(`.,()*"`, c) || unicode.IsSpace(c) || unicode.IsControl(c)
}

func (p *parser) take(token string) (ok bool) {
	p.rest, ok = strings.CutPrefix(p.rest, token)
	p.skipSpace()
	return ok
}

func (p *parser) skipSpace() { p.rest = strings.TrimLeftFunc(p.rest, unicode.IsSpace) }

func (p *parser) expected(what string) error {
	if p.rest == "" {
		return p.errorf("expected %s, found the end", what)
	}
	found, _ := utf8.DecodeRuneInString(p.rest)
	return p.errorf("expected %s, found %q", what, found)
}

func (p *parser) errorf(format string, args ...any) error {
	position := utf8.RuneCountInString(p.text[:len(p.text)-len(p.rest)]) + 1
	return fmt.Errorf("at position %d: %s", position, fmt.Sprintf(format, args...))
}
