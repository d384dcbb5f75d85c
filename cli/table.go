package cli

import (
	"iter"
	"strings"
)

const (
	// tableBatch is how many rows are measured before they are written, so that a
	// listing of any length streams.
	tableBatch = 500
	// widestColumn keeps one long name from pushing every row aside. The name itself
	// is whole, so that it can be copied.
	widestColumn = 60
	// widestNote bounds a row's last cell where no terminal does.
	widestNote = 200
)

// table aligns rows of untrusted text. If its last column is headed "NOTE", that is
// cut to fit.
type table struct {
	p      *program
	indent string
	header []string
	rows   [][]string
	widths []int
	count  int
}

func (p *program) table(header ...string) *table {
	return &table{p: p, header: header, widths: make([]int, len(header))}
}

func (t *table) add(cells ...string) {
	if t.count++; t.count == 1 {
		t.measure(t.header)
	}
	for i, cell := range cells {
		if t.header[i] == "NOTE" {
			cell = clip(firstLine(cell), widestNote)
		} else if cell == "" {
			cell = "-"
		}
		cells[i] = clean(cell)
	}
	if t.measure(cells); len(t.rows) >= tableBatch {
		t.flush()
	}
}

func (t *table) measure(cells []string) {
	for i, cell := range cells {
		if w := textWidth(cell); w <= widestColumn {
			t.widths[i] = max(t.widths[i], w)
		}
	}
	t.rows = append(t.rows, cells)
}

func (t *table) flush() {
	for _, cells := range t.rows {
		line := t.indent
		for i, cell := range cells {
			if t.header[i] == "NOTE" && t.p.columns > 0 {
				cell = clip(cell, max(t.p.columns-textWidth(line)-1, 30))
			}
			line += cell + strings.Repeat(" ", max(t.widths[i]-textWidth(cell), 0)+2)
		}
		t.p.printf("%s\n", strings.TrimRight(line, " "))
	}
	t.rows = t.rows[:0]
}

// listing says how to print records of one type.
type listing[R, V any] struct {
	header []string
	row    func(R) []string
	shape  func(R) V
	// none is said instead of an empty table.
	none string
	// limit, if positive, is the most records to print.
	limit int
}

// print streams the records as a table or as a JSON array.
func (l listing[R, V]) print(p *program, records iter.Seq2[R, error]) error {
	t, array := p.table(l.header...), jsonArray{p: p}
	count, more := 0, false
	for r, err := range records {
		if more = l.limit > 0 && count == l.limit; more {
			break
		}
		switch {
		case err != nil:
		case p.json:
			err = array.add(l.shape(r))
		default:
			t.add(l.row(r)...)
		}
		if count++; err != nil {
			t.flush()
			return err
		}
	}
	switch t.flush(); {
	case p.json:
		array.end()
	case count == 0:
		p.notef("%s", l.none)
	}
	if more {
		p.notef("These are the first %d. For all, add --limit 0.", count)
	}
	return nil
}

// each yields what a call returned, as the engine's iterators do.
func each[R any](records []R, err error) iter.Seq2[R, error] {
	return func(yield func(R, error) bool) {
		if err != nil {
			var none R
			yield(none, err)
			return
		}
		for _, r := range records {
			if !yield(r, nil) {
				return
			}
		}
	}
}

// collect returns up to limit records, and with an error those that came before it.
func collect[R any](records iter.Seq2[R, error], limit int) ([]R, error) {
	var all []R
	for r, err := range records {
		if err != nil {
			return all, err
		}
		if all = append(all, r); len(all) == limit {
			break
		}
	}
	return all, nil
}
