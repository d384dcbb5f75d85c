package progressbar

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// VT100 controls.
const (
	eraseBelow    = "\x1b[J"
	index         = "\x1bD" // down a row in the same column, scrolling if need be
	saveCursor    = "\x1b7"
	restoreCursor = "\x1b8"
	wrapOff       = "\x1b[?7l"
	wrapOn        = "\x1b[?7h"
)

// terminal returns a function that measures w, or nil if bars cannot be drawn on it.
func terminal(w io.Writer) func() (columns, rows int) {
	f, ok := w.(interface{ Fd() uintptr })
	if !ok || os.Getenv("TERM") == "dumb" {
		return nil
	}
	fd := f.Fd()
	if !term.IsTerminal(int(fd)) || !enableControls(fd) {
		return nil
	}
	return func() (int, int) {
		columns, rows, err := term.GetSize(int(fd))
		if err != nil || columns <= 0 || rows <= 0 {
			return 80, 24
		}
		return columns, rows
	}
}

// frame draws lines below the cursor and puts the cursor back. So it never erases
// what others have printed, and a kill between frames leaves no mode to undo.
func frame(lines []string) string {
	makeRoom := strings.Repeat(index, len(lines)) + fmt.Sprintf("\x1b[%dA", len(lines))
	return eraseBelow + makeRoom + saveCursor + wrapOff + "\r\n" + strings.Join(lines, "\r\n") + restoreCursor + wrapOn
}
