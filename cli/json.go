package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
)

// encode returns JSON that is also safe on a terminal. encoding/json leaves DEL,
// the C1 controls and the bidirectional marks as they are; they can only be inside
// strings, where an escape means the same.
func encode(v any, indent string) (string, error) {
	var data bytes.Buffer
	enc := json.NewEncoder(&data)
	enc.SetEscapeHTML(false)
	enc.SetIndent("", indent)
	if err := enc.Encode(v); err != nil {
		return "", err
	}
	var text strings.Builder
	for _, r := range strings.TrimSuffix(data.String(), "\n") {
		if r != '\n' && steers(r) {
			fmt.Fprintf(&text, `\u%04x`, r)
		} else {
			text.WriteRune(r)
		}
	}
	return text.String(), nil
}

// printJSON writes one value: indented on a terminal, and on one line elsewhere.
func (p *program) printJSON(v any) error {
	indent := ""
	if p.columns > 0 {
		indent = "  "
	}
	text, err := encode(v, indent)
	if err == nil {
		p.printf("%s\n", text)
	}
	return err
}

// jsonArray streams an array with an element on each line. One that an error cut
// short is never closed, so no parser takes it for the whole.
type jsonArray struct {
	p      *program
	opened bool
}

func (a *jsonArray) add(v any) error {
	text, err := encode(v, "")
	if err != nil {
		return err
	}
	lead := ","
	if !a.opened {
		lead, a.opened = "[", true
	}
	a.p.printf("%s\n%s", lead, text)
	return nil
}

func (a *jsonArray) end() {
	if a.opened {
		a.p.printf("\n]\n")
	} else {
		a.p.printf("[]\n")
	}
}
