package notify

import (
	"strings"
	"unicode"
	"unicode/utf16"
)

// units is the length of s in UTF-16 code units. Telegram places its entities by
// them, and they are never fewer than the characters that any service counts.
func units(s string) int {
	n := 0
	for _, r := range s {
		n += utf16.RuneLen(r)
	}
	return n
}

// clip is fit without escapes.
func clip(s string, limit int) string { return fit(s, limit, nil) }

// fit returns s as valid text of at most limit units, with its runes escaped, and
// with an ellipsis if it was cut. It never cuts a rune or an escape in two, and reads
// no more of s than it needs.
func fit(s string, limit int, escapes map[rune]string) string {
	var b strings.Builder
	used, beforeEllipsis := 0, 0
	for _, r := range s {
		if unicode.IsControl(r) && r != '\n' && r != '\t' || unicode.Is(unicode.Bidi_Control, r) {
			r = unicode.ReplacementChar
		}
		if escape, ok := escapes[r]; ok {
			used += units(escape)
			b.WriteString(escape)
		} else {
			used += utf16.RuneLen(r)
			b.WriteRune(r)
		}
		if used > limit {
			return b.String()[:beforeEllipsis] + "…"
		}
		if used < limit {
			beforeEllipsis = b.Len()
		}
	}
	return b.String()
}
