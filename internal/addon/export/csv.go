package export

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
)

// excelCell is the most UTF-16 units that a cell of Excel holds.
const excelCell = 32767

var failureColumns = []string{"step", "key", "position", "attempts", "error"}

// csvWriter writes RFC 4180. Package csv cannot end lines with CRLF without changing the
// line ends inside cells too.
type csvWriter struct {
	// out keeps its first error, which the end of each row returns.
	out         *bufio.Writer
	spreadsheet bool
	inRow       bool
	long        int
}

func (w *csvWriter) header(names []string) {
	if w.spreadsheet {
		_, _ = w.out.WriteString("\uFEFF") // Without it, Excel reads UTF-8 as the local code page.
	}
	for _, name := range names {
		w.text(name)
	}
	_ = w.endRow()
}

func (w *csvWriter) failure(r record) error {
	w.text(r.Step.String())
	w.text(r.Key.String())
	for _, n := range [...]int{r.Position, r.Attempts} {
		if n == 0 {
			w.cell("")
		} else {
			w.cell(strconv.Itoa(n))
		}
	}
	w.text(r.Error)
	return w.endRow()
}

func (w *csvWriter) result(t *table, r record) error {
	cells, ok := t.cells(r.Output)
	if !ok {
		return fmt.Errorf("durable: step %q got a result with other fields while its run was being exported; export it again", r.Step)
	}
	w.text(r.Step.String())
	w.text(r.Key.String())
	for _, cell := range cells {
		if err := w.value(cell); err != nil {
			return err
		}
	}
	return w.endRow()
}

// value writes a string as its text, null as nothing, and any other value as its JSON.
func (w *csvWriter) value(v json.RawMessage) error {
	switch v = bytes.TrimSpace(v); {
	case len(v) == 0 || v[0] == 'n':
		w.cell("")
	case v[0] == '"':
		var text string
		if err := json.Unmarshal(v, &text); err != nil {
			return err
		}
		w.text(text)
	case w.spreadsheet && longInteger.Match(v):
		w.cell("'" + string(v))
	default:
		w.cell(string(v))
	}
	return nil
}

var (
	// A spreadsheet keeps 15 digits of a number.
	longInteger = regexp.MustCompile(`^-?\d{16,}$`)
	// lossyNumber is text that would lose digits as a number, such as a postal code or a hash.
	lossyNumber = regexp.MustCompile(`^(0\d+|\d{16,}|\d+[eE]\d+)$`)
)

// text writes a user's text. In a spreadsheet, an apostrophe keeps it from being run as a
// formula or shortened as a number.
func (w *csvWriter) text(s string) {
	if w.spreadsheet {
		start := strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) })
		if strings.IndexAny(start[:min(len(start), 3)], "=+-@＝＋－＠") == 0 || lossyNumber.MatchString(start) {
			s = "'" + s
		}
	}
	w.cell(s)
}

func (w *csvWriter) cell(s string) {
	if w.inRow {
		_ = w.out.WriteByte(',')
	}
	w.inRow = true
	if w.spreadsheet && len(s) > excelCell && units(s) > excelCell {
		w.long++
	}
	// Semicolons and tabs part cells too, for some readers.
	if strings.ContainsAny(s, "\",;\t\r\n") || s != strings.TrimSpace(s) {
		s = `"` + strings.ReplaceAll(s, `"`, `""`) + `"`
	}
	_, _ = w.out.WriteString(s)
}

func units(s string) (n int) {
	for _, r := range s {
		n += utf16.RuneLen(r)
	}
	return n
}

func (w *csvWriter) endRow() error {
	w.inRow = false
	_, err := w.out.WriteString("\r\n")
	return err
}
