package durabletest

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/durable/durable"
)

// outcome is how a run ended.
type outcome struct {
	status      durable.Status
	output, err string
}

func outcomeOf(run durable.Run) outcome {
	o := outcome{status: run.Status, output: string(run.Output)}
	if run.Err != nil {
		o.err = run.Err.Error()
	}
	// The stack of a panic has addresses and goroutine numbers.
	o.err, _, _ = strings.Cut(o.err, "\n\ngoroutine ")
	return o
}

func (o outcome) String() string {
	if o.status == durable.StatusCompleted {
		return fmt.Sprintf("%s with the result %.1000s", o.status, o.output)
	}
	return fmt.Sprintf("%s with the error %.1000q", o.status, o.err)
}

// fits reports whether o agrees with the samples wherever they agree with each other.
// What differs among runs that never crashed, such as a UUID, proves nothing.
func (o outcome) fits(samples []outcome) bool {
	var trees []any
	for _, s := range samples {
		if s.status != samples[0].status {
			return slices.ContainsFunc(samples, func(s outcome) bool { return s.status == o.status })
		}
		trees = append(trees, s.tree())
	}
	return o.status == samples[0].status && fits(o.tree(), trees)
}

func (o outcome) tree() any {
	var output any
	dec := json.NewDecoder(strings.NewReader(o.output))
	dec.UseNumber()
	_ = dec.Decode(&output) // A run that failed has none.
	return []any{output, o.err}
}

func fits(got any, samples []any) bool {
	var shape string
	var columns [][]any
	for i, sample := range samples {
		s, parts := split(sample)
		if i == 0 {
			shape, columns = s, make([][]any, len(parts))
		} else if s != shape {
			return true
		}
		for j, part := range parts {
			columns[j] = append(columns[j], part)
		}
	}
	s, parts := split(got)
	if s != shape {
		return false
	}
	for j, part := range parts {
		if !fits(part, columns[j]) {
			return false
		}
	}
	return true
}

// word is a part of a string.
type word string

// split takes a JSON value apart. Values of one shape have as many parts, and a value
// without parts is all in its shape.
func split(v any) (shape string, parts []any) {
	switch v := v.(type) {
	case map[string]any:
		keys := slices.Sorted(maps.Keys(v))
		for _, key := range keys {
			parts = append(parts, v[key])
		}
		return fmt.Sprintf("object %q", keys), parts
	case []any:
		return fmt.Sprint("array ", len(v)), v
	case string:
		for w := range strings.SplitSeq(v, " ") {
			parts = append(parts, word(w))
		}
		return fmt.Sprint("string ", len(parts)), parts
	default:
		return fmt.Sprintf("%T %v", v, v), nil
	}
}
