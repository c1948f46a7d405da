package memserver_test

import (
	"fmt"
	"strings"
)

const (
	badFormat  = "CLIENT_ERROR bad command line format|"
	badToken   = "CLIENT_ERROR bad token in command line format|"
	badFlag    = "CLIENT_ERROR invalid or duplicate flag|"
	nonNumeric = "CLIENT_ERROR cannot increment or decrement non-numeric value|"
	tooLarge   = "SERVER_ERROR object too large for cache|"

	// largest is the longest value that fits under a one-byte key with no flags.
	largest = 1048516
)

var longKey = strings.Repeat("k", 251)

// big returns a command, whose %d stands for n, with a value of n bytes.
func big(command string, n int) string {
	return fmt.Sprintf(command, n) + "|" + strings.Repeat("x", n) + "|"
}

// scripts hold what the client relies on in every supported release.
var scripts = []script{
	{name: "mg returns fields in the order asked", turns: []turn{
		{"ms a 2 c k O1 T100 F5|hi|", "HD c#1 ka O1|"},
		{"mg a c f h k l O2 s t v|", "VA 2 c#1 f5 h0 ka l0 O2 s2 t100|hi|"},
		{"mg a s h|mg z v|mg z q|mg a q|mn|", "HD s2 h1|EN|HD|MN|"},
	}},
	{name: "mg u leaves no trace", turns: []turn{
		{"ms a 1|x|mg a u h|mg a h|mg a h|", "HD|HD h0|HD h0|HD h1|"},
	}},
	{name: "mg T changes the TTL and not the CAS", turns: []turn{
		{"ms a 1 T100|x|mg a T200 t c|mg a T0 t|", "HD|HD t200 c#1|HD t-1|"},
		{"mg a T-1 v|mg a u|", "VA 1|x|EN|"},
	}},
	{name: "values are opaque and may be empty", turns: []turn{
		{"ms a 0||mg a v s|get a|", "HD|VA 0 s0||VALUE a 0 0||END|"},
		{"ms a 7 F4294967295|\x00|END\xff|mg a v f|", "HD|VA 7 f4294967295|\x00|END\xff|"},
	}},
	{name: "ms modes", turns: []turn{
		{"ms a 1 MR|x|ms a 1 MA|x|ms a 1 MP|x|", "NS|NS|NS|"},
		{"ms a 1 ME|b|ms a 1 ME q|x|ms a 1 MA q|c|ms a 1 MP|a|mg a v|", "HD|NS|HD|VA 3|abc|"},
		{"ms a 1 MR|r|mg a v|ms a 1 MS|s|mg a v|", "HD|VA 1|r|HD|VA 1|s|"},
	}},
	{name: "an empty append changes only the CAS", turns: []turn{
		{"ms a 1 F7 T100 c|x|ms a 0 MA F9 T200 c||mg a v f t c|", "HD c#1|HD c#2|VA 1 f7 t100 c#2|x|"},
	}},
	{name: "ms compares the CAS", turns: []turn{
		{"ms a 1 C1|x|ms a 1 MR C1|x|ms a 1 MA C1|x|ms a 1 c|x|", "NF|NF|NS|HD c#1|"},
		{"ms a 1 C9 k|y|ms a 1 C0|y|ms a 1 MR C9|y|ms a 1 MA C9|y|ms a 1 ME C#1|y|", "EX ka|EX|EX|EX|NS|"},
		{"ms a 1 C#1 c|y|", "HD c#2|"},
		{"ms a 1 MA C#2 c|z|mg a v|", "HD c#3|VA 2|yz|"},
	}},
	{name: "md", turns: []turn{
		{"md a k O1|ms a 1 c|x|", "NF ka O1|HD c#1|"},
		{"md a C9 O2 q|md a C0|md a C#1|mg a u|", "EX O2|EX|HD|EN|"},
		{"ms a 1|x|md a q|mg a u|", "HD|EN|"},
	}},
	{name: "ma", turns: []turn{
		{"ma n O1 v|ma n N100 J10 t c v|", "NF O1|VA 2 t100 c#1|10|"},
		{"ma n N200 D5 t v|ma n T200 t|ma n q|mg n c|", "VA 2 t100|15|HD t200|HD c#4|"},
		{"ma n C#1|ma n C#4 c v|", "EX|VA 2 c#5|18|"},
		{"ma n MD D99 v|ma n M+ v|ma n M- v|ma n MI v|", "VA 1|0|VA 1|1|VA 1|0|VA 1|1|"},
		{"ms n 20 F3|18446744073709551615|ma n v|mg n f|", "HD|VA 1|0|HD f3|"},
	}},
	{name: "mg N has one winner, and its placeholder is an empty value", turns: []turn{
		{"mg a N100 t c v|mg a N200 t|mg a s|", "VA 0 t100 c#1 W||HD t100 Z|HD s0 Z|"},
		{"gets a|add a 0 0 1|x|ma a|", "VALUE a 0 0 #1||END|NOT_STORED|" + nonNumeric},
		{"append a 0 0 1|x|mg a N200 t v|", "STORED|VA 1 t100|x|"},
		{"mg b N0 q t c|", "HD t-1 c#3 W|"},
		{"md b C#1|md b C#3|mg b N100 T200 t|", "EX|HD|HD t200 W|"},
	}},
	{name: "ma refuses what is not a number", turns: []turn{
		{"ms n 0||ma n|ms n 2|1x|ma n O1|ms n 2|-1|ma n|", "HD|" + nonNumeric + "HD|" + nonNumeric + "HD|" + nonNumeric},
		{"ms n 20|18446744073709551616|incr n 1|", "HD|" + nonNumeric},
		{"ms n 5| 12 x|ma n v|", "HD|VA 2|13|"},
	}},
	{name: "a TTL over 30 days is a date", turns: []turn{
		{"ms a 1 T2592000|x|mg a u|ms a 1 T2592001|x|mg a u|", "HD|HD|HD|EN|"},
		{"ms a 1 T2147483647|x|mg a u|ms a 1 T-1|x|mg a u|", "HD|HD|HD|EN|"},
	}},
	{name: "an oversize set drops the old value", turns: []turn{
		{"ms a 1|x|" + big("ms a %d O1", 2<<20) + "mg a u|", "HD|" + tooLarge + "EN|"},
		{"ms a 1|x|" + big("set a 0 0 %d", 2<<20) + "mg a u|", "HD|" + tooLarge + "EN|"},
		{"ms a 1|x|" + big("add a 0 0 %d", 2<<20) + "mg a u|", "HD|" + tooLarge + "HD|"},
	}},
	{name: "an append past the limit looks like a miss", turns: []turn{
		{big("ms a %d", 600_000) + big("ms a %d MA", 600_000) + "mg a s|", "HD|NS|HD s600000|"},
	}},
	{name: "-I raises the limit", args: []string{"-I", "2m"}, turns: []turn{
		{big("ms a %d", 1<<20) + big("ms a %d", 2<<20), "HD|" + tooLarge},
	}},
	{name: "classic commands", turns: []turn{
		{"set a 3 0 1|b|add a 0 0 1|x|add n 0 0 1 noreply|9|replace z 0 0 1|x|", "STORED|NOT_STORED|NOT_STORED|"},
		{"append a 0 0 1|c|prepend a 0 0 1|a|gets a z n|", "STORED|STORED|VALUE a 3 3 #4|abc|VALUE n 0 1 #2|9|END|"},
		{"cas a 0 0 1 #2|x|cas z 0 0 1 1|x|cas a 0 0 1 #4|x|", "EXISTS|NOT_FOUND|STORED|"},
		{"incr n 2|decr n 1|incr z 1|incr n x|", "11|10|NOT_FOUND|CLIENT_ERROR invalid numeric delta argument|"},
		{"touch a 100|mg a t|touch z 100|delete a|delete a|", "TOUCHED|HD t100|NOT_FOUND|DELETED|NOT_FOUND|"},
	}},
	{name: "gat has no CAS, and gats has", turns: []turn{
		{"set a 3 0 1|x|gat 100 a z|mg a t c|", "STORED|VALUE a 3 1|x|END|HD t100 c#1|"},
		{"gats 0 a|mg a t|", "VALUE a 3 1 #1|x|END|HD t-1|"},
		{"gat -1 a|get a|", "VALUE a 3 1|x|END|END|"},
		{"gat x a|", "CLIENT_ERROR invalid exptime argument|"},
	}},
	{name: "flush_all", turns: []turn{
		{"ms a 1|x|flush_all 100|mg a u|", "HD|OK|HD|"},
		{"flush_all|mg a u|ms a 1|x|mg a u|", "OK|EN|HD|HD|"},
	}},
	{name: "administration", turns: []turn{
		{"verbosity 0|cache_memlimit 100|", "OK|OK|"},
		{"cache_memlimit 1|", "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m|"},
		{"bogus|stats bogus|mn|quit|", "ERROR|ERROR|MN|"},
	}},
	{name: "features can be turned off", args: []string{"-C", "-F", "-X"}, turns: []turn{
		{"ms a 1 c|1|mg a c|ms a 1 C0|2|ms a 1 C1|2|md a C1|ma a C1|", "HD c0|HD c0|EX|EX|EX|EX|"},
		{"flush_all|mg a u|", "CLIENT_ERROR flush_all not allowed|HD|"},
		{"lru_crawler metadump all|", "ERROR metadump not allowed|"},
	}},
}

// quirks hold what 1.6.18 does and other releases may not.
var quirks = []script{
	{name: "a miss echoes the key and opaque", turns: []turn{{"mg z k O3 c v|", "EN kz O3|"}}},
	{name: "a failed ms reports CAS 0", turns: []turn{{"ms z 1 MR c|x|", "NS c0|"}}},
	{name: "flags act in order", turns: []turn{
		{"ms a 1 T100|x|mg a t T200|ma n t N100|ma n t T200|", "HD|HD t100|HD t-1|HD t100|"},
	}},
	{name: "ma loses its T when the number grows", turns: []turn{
		{"ms n 1 T100|9|ma n T200 t|mg n t|", "HD|HD t200|HD t100|"},
	}},
	{name: "shutdown must be enabled", turns: []turn{{"shutdown|", "ERROR: shutdown not enabled|"}}},
	{name: "a flush takes a CAS", turns: []turn{{"flush_all|ms a 1 c|x|", "OK|HD c2|"}}},
	{name: "q is uneven", turns: []turn{{"md z q|ma n q|ma n q N0|ma n q v|mn|", "NF|NF|HD|MN|"}}},
	{name: "a decrement pads with spaces", turns: []turn{{"ms n 2|10|ma n MD v|mg n v|", "HD|VA 1|9|VA 2|9 |"}}},
	{name: "some commands skip the comparison", turns: []turn{
		{"ms a 1 ME C9|1|ms a 1 MA C0|2|ma a C0 v|", "HD|HD|VA 2|13|"},
	}},
	{name: "without CAS an append skips the comparison", args: []string{"-C"}, turns: []turn{
		{"ms a 1|1|ms a 1 MA C9|2|md a C0|", "HD|HD|HD|"},
	}},
	{name: "a date past 2038 expires at once", turns: []turn{
		{"ms a 1 T2147483648|x|mg a|set a 0 2147483648 1|x|mg a|", "HD|EN|STORED|EN|"},
	}},
	{name: "the item limit counts the header", turns: []turn{
		{big("ms a %d", largest) + big("ms a %d", largest+1), "HD|" + tooLarge},
		{big("ms a %d F1", largest-4) + big("ms a %d F1", largest-3), "HD|" + tooLarge},
	}},
	{name: "an oversize ms drops the old value in every mode", turns: []turn{
		{"ms a 1|x|" + big("ms a %d MA", 2<<20) + "mg a|", "HD|" + tooLarge + "EN|"},
		{"ms a 1|x|" + big("ms a %d ME", 2<<20) + "mg a|", "HD|" + tooLarge + "EN|"},
	}},
	{name: "after a long key the value runs as commands", turns: []turn{
		{"ms " + longKey + " 2|mn|set " + longKey + " 0 0 2|mn|", badFormat + "MN|" + badFormat + "MN|"},
		{"mg " + longKey + "|md " + longKey + "|delete " + longKey + "|", badFormat + badFormat + badFormat},
		{"get " + longKey + "|", badFormat},
		{"mg " + longKey[1:] + "|", "EN|"},
	}},
	{name: "a metadump cannot follow an unanswered command", turns: []turn{
		{"mg a|lru_crawler metadump all|", "EN|ERROR cannot pipeline other commands before metadump|"},
	}},
	{name: "malformed commands", turns: []turn{
		{"|", "ERROR|"},
		{"mg|ms|ms a|ms a -1|get|set a 0 0|", "ERROR|ERROR|" + badFormat + badFormat + "ERROR|ERROR|"},
		{"mg a !|mg a v v|mg a Tx|", "CLIENT_ERROR invalid flag|CLIENT_ERROR duplicate flag|" + badToken},
		{"md a !|ma a Dx|ma a MX|", badFlag + badFlag + "CLIENT_ERROR invalid mode for ma M token|"},
		{"ms a 1 MX|x|ms a 1 Tx|x|ms a 1 Fx|x|", "CLIENT_ERROR invalid mode for ms M token|" + badToken + badFormat},
		{"ms a 1|xyz|", "CLIENT_ERROR bad data chunk|ERROR|"},
		{"ms a 1 O" + strings.Repeat("1", 32) + "|x|", "CLIENT_ERROR opaque token too long|"},
		{"flush_all x|touch a x|", strings.Repeat("CLIENT_ERROR invalid exptime argument|", 2)},
	}},
}
