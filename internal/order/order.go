// Package order sorts short or rare lists. Each use of slices.SortFunc on a new type adds
// some 40 KB to every program, and these share one copy of the code.
package order

import "sort"

// By sorts a list, and keeps equal elements in their order.
func By[T any](list []T, compare func(a, b T) int) {
	if len(list) > 1 {
		sort.SliceStable(list, func(i, j int) bool { return compare(list[i], list[j]) < 0 })
	}
}

// Quickly is [By] for a long list whose equal elements may change places.
func Quickly[T any](list []T, compare func(a, b T) int) {
	if len(list) > 1 {
		sort.Slice(list, func(i, j int) bool { return compare(list[i], list[j]) < 0 })
	}
}
