package main

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/durable/durable/internal/addon/sheet"
)

// added names the columns that the output has beside the input's.
var added = []string{"topic", "rejected"}

// table is a CSV file, and texts the column of it that is sent.
type table struct {
	header, texts []string
	rows          [][]string
}

// readTable checks the whole file, so that a fault in its last line costs no request.
func readTable(path string, f sheet.Format, column string) (*table, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	r, err := sheet.NewTable(file, f)
	if err != nil {
		return nil, err
	}
	find := func(name string) int {
		return slices.IndexFunc(r.Header, func(h string) bool { return strings.EqualFold(h, name) })
	}
	at := find(column)
	if at < 0 {
		return nil, fmt.Errorf("there is no column %q among %.40q; name one with -column or, if that line is a title, use -skip", column, r.Header)
	}
	for _, name := range added {
		if find(name) >= 0 {
			return nil, fmt.Errorf("it has a column %q, as the output will; rename that one", name)
		}
	}
	t := &table{header: r.Header}
	for {
		row, err := r.Read()
		if errors.Is(err, io.EOF) {
			return t, nil
		} else if err != nil {
			return nil, err
		}
		t.rows, t.texts = append(t.rows, row), append(t.texts, row[at])
	}
}

// write replaces a file with the table and its answers, and returns how many rows were rejected.
func (t *table) write(path string, answers []answer) (rejected int, _ error) {
	rows := [][]string{slices.Concat(t.header, added)}
	for i, a := range answers {
		if rows = append(rows, slices.Concat(t.rows[i], []string{a.Topic, a.Error})); a.Error != "" {
			rejected++
		}
	}
	data := bytes.NewBufferString("\uFEFF") // Without it, Excel reads UTF-8 as the local code page.
	if err := csv.NewWriter(data).WriteAll(rows); err != nil {
		return 0, err
	}
	if err := os.WriteFile(path+".part", data.Bytes(), 0o666); err != nil {
		return 0, err
	}
	return rejected, os.Rename(path+".part", path)
}
