package export

import (
	"bytes"
	"encoding/json"
	"strings"
)

const (
	// wholeColumn holds the results that are not spread over columns.
	wholeColumn = "output"
	// A result with more fields, or longer names, is a map whose keys are data.
	maxFields, maxFieldName = 256, 200
)

// table gives a column to each field of the results, in the order in which they first appear.
type table struct {
	fields []string
	places map[string]int
	// whole means that there is a wholeColumn.
	whole bool
}

type field struct {
	name  string
	value json.RawMessage
}

// fieldsOf returns the fields of a value, if it is an object that can be spread. Null has none.
func fieldsOf(value json.RawMessage) (fields []field, ok bool) {
	if value = bytes.TrimSpace(value); len(value) == 0 || value[0] != '{' {
		return nil, len(value) == 0 || value[0] == 'n'
	}
	dec := json.NewDecoder(bytes.NewReader(value))
	_, err := dec.Token()
	for err == nil && dec.More() {
		var token json.Token
		var f field
		if token, err = dec.Token(); err == nil {
			err = dec.Decode(&f.value)
		}
		if f.name, _ = token.(string); len(fields) == maxFields || len(f.name) > maxFieldName {
			return nil, false
		}
		fields = append(fields, f)
	}
	return fields, err == nil
}

// fit makes room for a result.
func (t *table) fit(value json.RawMessage) {
	fields, ok := fieldsOf(value)
	added := 0
	for _, f := range fields {
		if _, known := t.places[f.name]; !known {
			added++
		}
	}
	if !ok || len(t.fields)+added > maxFields {
		t.whole = true
		return
	}
	if t.places == nil {
		t.places = map[string]int{}
	}
	for _, f := range fields {
		if _, known := t.places[f.name]; !known {
			t.places[f.name], t.fields = len(t.fields), append(t.fields, f.name)
		}
	}
}

func (t *table) columns() []string {
	names := []string{"step", "key"}
	for _, name := range t.fields {
		if name == "" || name == "step" || name == "key" || name == wholeColumn || strings.HasPrefix(name, wholeColumn+".") {
			name = wholeColumn + "." + name
		}
		names = append(names, name)
	}
	if t.whole {
		names = append(names, wholeColumn)
	}
	return names
}

// cells returns a result's value for each column after the step and the key, if it has room.
func (t *table) cells(value json.RawMessage) (cells []json.RawMessage, ok bool) {
	cells = make([]json.RawMessage, len(t.fields), len(t.fields)+1)
	fields, ok := fieldsOf(value)
	for i := 0; ok && i < len(fields); i++ {
		var place int
		if place, ok = t.places[fields[i].name]; ok {
			cells[place] = fields[i].value
		}
	}
	switch {
	case !t.whole:
		return cells, ok
	case ok:
		return append(cells, nil), true
	default:
		clear(cells)
		return append(cells, value), true
	}
}
