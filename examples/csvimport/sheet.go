package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/durable/durable/internal/addon/sheet"
)

// content is a file's. Every row has a value for each name in the header.
type content struct {
	header []string
	rows   [][]string
}

func (c *content) digest() string {
	h := sha256.New()
	fmt.Fprintf(h, "%q", c.header)
	for _, row := range c.rows {
		fmt.Fprintf(h, "%q", row)
	}
	return fmt.Sprintf("%x", h.Sum(nil))
}

// parse reads a CSV file with the reader that "durable each" uses. That is internal to
// this module, so a copy of this program needs another, such as encoding/csv.
func parse(data []byte, f sheet.Format) (*content, error) {
	const maxColumns = 2000 // SQLite's limit
	t, err := sheet.NewTable(bytes.NewReader(data), f)
	switch {
	case err != nil:
		return nil, err
	case len(t.Header) > maxColumns:
		return nil, fmt.Errorf("it has %d columns and the limit is %d", len(t.Header), maxColumns)
	case len(t.Header) == 1 && f.Delimiter == "":
		return nil, fmt.Errorf("the header %.80q has one column; if that is right, name any --delimiter, and if it is a title, use --skip", t.Header[0])
	}
	c := &content{header: t.Header}
	for {
		row, err := t.Read()
		if errors.Is(err, io.EOF) {
			return c, nil
		} else if err != nil {
			return nil, err
		}
		c.rows = append(c.rows, row)
	}
}
