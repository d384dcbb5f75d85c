package loop

// streaks finds failures in a row. It goes by the items' places, and not by the order in
// which they end, so that a replay finds the same.
type streaks struct {
	// length holds that of each stretch of failures, at both of its ends.
	length map[int]int
}

// add notes a failure, and returns the length of the stretch that it is now in.
func (s *streaks) add(index int) int {
	if s.length == nil {
		s.length = map[int]int{}
	}
	before, after := s.length[index-1], s.length[index+1]
	delete(s.length, index-1)
	delete(s.length, index+1)
	n := before + 1 + after
	s.length[index-before], s.length[index+after] = n, n
	return n
}
