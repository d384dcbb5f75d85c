// Package errrec records an error so that it can be rebuilt in another process,
// with nothing registered.
//
// A record holds each link of the error's tree: its type's name, its text, the
// standard sentinels that it matches, and its plain fields. The rebuilt error
// takes its types from whoever asks: errors.Is compares a link with the target's
// type, text and fields, and errors.As fills a new value of the target's type.
//
// What follows from that:
//   - Two sentinels of the same type, text and fields are one.
//   - A type's own Is method is asked about standard sentinels and about targets
//     of that same type. It cannot be asked about others, nor can its As method.
//   - Of interface targets, those made of Error, Timeout and Temporary match.
//   - Of unexported fields, only errors, numbers, booleans, and strings that the
//     error's text shows anyway come back. Handles, anything from net/http, and
//     fields tagged `json:"-"` that are not errors are never recorded.
//   - A record has at most 8,192 links, 128 deep, with 64 KiB of text and 512 KiB
//     of fields each and about 1 MiB of each in all. Past that, links keep 256
//     bytes of text, and one link stands for those that were left out.
package errrec

import (
	"encoding/json"
	"reflect"
	"unicode/utf8"
)

// A Record is a captured error. Its JSON form, through encoding/json, is part of
// the stored format. A Record is not changed once made, and is safe to share.
type Record struct {
	// Links holds the error itself and then its causes, which refer to each
	// other by index.
	Links []link `json:"links"`
}

type link struct {
	Type string `json:"type,omitempty"`
	Text text   `json:"text"`

	Sentinel  string   `json:"sentinel,omitempty"` // the standard sentinel that it is
	Matches   []string `json:"matches,omitempty"`  // those that its Is method accepts
	Timeout   *bool    `json:"timeout,omitempty"`
	Temporary *bool    `json:"temporary,omitempty"`

	Wraps  []int `json:"wraps,omitempty"`
	Joined bool  `json:"joined,omitempty"` // its Unwrap returns a list

	Value json.RawMessage `json:"value,omitempty"`
	Holds []int           `json:"holds,omitempty"` // the errors in Value, which names them by position here

	Partial   bool `json:"partial,omitempty"`   // Value leaves something out
	Truncated bool `json:"truncated,omitempty"` // a limit cut the text, the value or the causes
}

// Text returns the text of the recorded error, or "" for a nil Record.
func (r *Record) Text() string {
	if r == nil {
		return ""
	}
	if len(r.Links) == 0 {
		return "(an error that was not recorded)"
	}
	return string(r.Links[0].Text)
}

// A text is a string that survives JSON whatever its bytes.
type text string

type rawText struct {
	Base64 []byte `json:"base64"`
}

func (t text) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(t)) {
		return json.Marshal(string(t))
	}
	return json.Marshal(rawText{[]byte(t)})
}

func (t *text) UnmarshalJSON(data []byte) error {
	if len(data) == 0 || data[0] != '{' {
		return json.Unmarshal(data, (*string)(t))
	}
	var raw rawText
	err := json.Unmarshal(data, &raw)
	*t = text(raw.Base64)
	return err
}

// typeName names t with its full package path.
func typeName(t reflect.Type) string {
	switch {
	case t.PkgPath() != "":
		return t.PkgPath() + "." + t.Name()
	case t.Kind() == reflect.Pointer:
		return "*" + typeName(t.Elem())
	}
	return t.String()
}

// attempt runs f, which calls methods of someone's error, and returns what it
// panicked with.
func attempt(f func()) (panicked any) {
	defer func() { panicked = recover() }()
	f()
	return nil
}
