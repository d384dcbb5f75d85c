package progressbar

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// figuresWidth is the room that a row keeps for its counts, rate and time left.
const figuresWidth = 40

func (l *loop) title() string { return printable(l.runID) + ": " + printable(l.Loop) }

// label is the title of a bar, in at most width characters.
func (l *loop) label(width int, withRun bool) string {
	switch {
	case l.outer != nil:
		return "  " + shorten(printable(l.Loop[len(l.outer.Loop)+1:]), width-2)
	case withRun:
		return shorten(l.title(), width)
	default:
		return shorten(printable(l.Loop), width)
	}
}

func (l *loop) counts() string {
	text := strconv.Itoa(l.finished())
	if l.Total >= 0 {
		text += "/" + strconv.Itoa(l.Total)
	}
	if l.Failed > 0 {
		text += fmt.Sprintf(", %d failed", l.Failed)
	}
	return text
}

func (l *loop) figures(now time.Time) string {
	text, rate := l.counts(), l.rate(now)
	if rate == 0 {
		return text
	}
	text += ", " + perUnit(rate)
	if left := l.Total - l.finished(); left > 0 {
		const century = 100 * 365 * 24 * 3600 // Keeps the duration from overflowing.
		seconds := min(float64(left)/rate, century)
		text += ", " + rounded(max(time.Duration(seconds*float64(time.Second)), time.Second)) + " left"
	}
	return text
}

func (l *loop) summary(now time.Time) string {
	text := l.title() + ": " + l.counts()
	if l.Replayed > 0 {
		text += fmt.Sprintf(", %d replayed", l.Replayed)
	}
	if l.finished() != l.Total {
		text += ", stopped"
	}
	if took := now.Sub(l.began); took >= time.Second {
		text += ", " + perUnit(float64(l.fresh())/took.Seconds()) + " for " + rounded(took)
	}
	return text
}

// bars returns a row for each loop, with the bars aligned.
func bars(loops []*loop, now time.Time, columns int) []string {
	withRun := false
	for _, l := range loops {
		withRun = withRun || l.runID != loops[0].runID
	}
	labels, width := make([]string, len(loops)), 0
	for i, l := range loops {
		labels[i] = l.label(max(columns-figuresWidth-14, 12), withRun)
		width = max(width, utf8.RuneCountInString(labels[i]))
	}
	length := min(columns-width-figuresWidth-4, 30)
	rows := make([]string, len(loops))
	for i, l := range loops {
		rows[i] = fmt.Sprintf("%-*s %s%s", width, labels[i], l.bar(length), l.figures(now))
	}
	return rows
}

func (l *loop) bar(length int) string {
	if l.Total <= 0 || length < 5 {
		return ""
	}
	share := min(float64(l.finished())/float64(l.Total), 1)
	filled := int(share * float64(length))
	return fmt.Sprintf("[%s%s] %3d%% ", strings.Repeat("#", filled), strings.Repeat("-", length-filled), int(share*100))
}

func perUnit(rate float64) string {
	unit := "/s"
	if rate < 1 {
		rate, unit = rate*60, "/min"
	}
	if rate < 1 {
		rate, unit = rate*60, "/h"
	}
	if rate < 10 {
		return fmt.Sprintf("%.1f%s", rate, unit)
	}
	return fmt.Sprintf("%.0f%s", rate, unit)
}

func rounded(d time.Duration) string {
	if d >= time.Hour {
		return strings.TrimSuffix(d.Round(time.Minute).String(), "0s")
	}
	return d.Round(time.Second).String()
}

// Harmless keeps text, which may be any bytes, from steering the terminal. Its lines and tabs stay.
func Harmless(s string) string { return mask(s, "\n\t") }

// printable is [Harmless] for a name.
func printable(s string) string { return shorten(mask(s, ""), 100) }

func mask(s, except string) string {
	return strings.Map(func(r rune) rune {
		if strconv.IsPrint(r) || strings.ContainsRune(except, r) {
			return r
		}
		return '?'
	}, s)
}

// shorten cuts out the middle, because names tend to differ at their ends.
func shorten(s string, width int) string {
	r := []rune(s)
	if len(r) <= width {
		return s
	}
	head := (width - 2) / 2
	return string(r[:head]) + ".." + string(r[len(r)-(width-2-head):])
}
