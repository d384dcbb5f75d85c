// Package idtemplate makes a run's ID from its input.
//
// In "order-{Customer.ID}", each name is a Go field name, a JSON name or a map
// key. "{}" is the input itself, and "{{" and "}}" are literal braces. A
// placeholder must lead to a string, a number, a boolean, or a type with
// MarshalText. Run IDs are stored, so how each prints is part of the format.
package idtemplate

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// A Template makes IDs from values of type T. It is safe for concurrent use.
type Template[T any] struct {
	source string
	parts  []part
}

// A part is literal text or a placeholder.
type part struct {
	text        string // as written, for a placeholder
	placeholder bool
	path        []string
}

// Parse checks template against T, as far as the type shows what a value holds.
func Parse[T any](template string) (*Template[T], error) {
	parts, err := split(template)
	if err != nil {
		return nil, fmt.Errorf("ID template %.200q: %w", template, err)
	}
	for _, p := range parts {
		if !p.placeholder {
			continue
		}
		if err := check(reflect.TypeFor[T](), p.path); err != nil {
			return nil, p.failure(template, err)
		}
	}
	return &Template[T]{template, parts}, nil
}

// Expand returns the ID of v. A missing key, a nil pointer and an empty value
// (an empty string, the zero time, an all-zero UUID) are errors, because they
// would give different inputs one ID.
func (t *Template[T]) Expand(v T) (string, error) {
	root := reflect.ValueOf(&v).Elem()
	var id strings.Builder
	id.Grow(len(t.source) + 32)
	for _, p := range t.parts {
		text := p.text
		if p.placeholder {
			var err error
			if text, err = expand(root, p.path); err != nil {
				return "", p.failure(t.source, err)
			}
		}
		id.WriteString(text)
	}
	return id.String(), nil
}

func (p part) failure(template string, err error) error {
	return fmt.Errorf("ID template %.200q: placeholder %.200q: %w", template, p.text, err)
}

func split(s string) (parts []part, err error) {
	if s == "" {
		return nil, errors.New("it is empty")
	}
	for s != "" {
		brace := strings.IndexAny(s, "{}")
		switch {
		case brace < 0:
			return append(parts, part{text: s}), nil
		case brace > 0:
			parts, s = append(parts, part{text: s[:brace]}), s[brace:]
		case len(s) > 1 && s[1] == s[0]:
			parts, s = append(parts, part{text: s[:1]}), s[2:]
		case s[0] == '}':
			return nil, errors.New(`a "}" closes nothing; write "}}" for a literal brace`)
		default:
			end := strings.IndexAny(s[1:], "{}") + 1
			if s[end] != '}' {
				return nil, errors.New(`a "{" is not closed; write "{{" for a literal brace`)
			}
			p := part{text: s[:end+1], placeholder: true}
			if end > 1 {
				p.path = strings.Split(s[1:end], ".")
			}
			if slices.Contains(p.path, "") {
				return nil, fmt.Errorf("placeholder %.200q has an empty name; write it like {Customer.ID}", p.text)
			}
			parts, s = append(parts, p), s[end+1:]
		}
	}
	return parts, nil
}
