package olsrd

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// IsConf reports whether any line of a text begins with one of olsrd's options.
func IsConf(text string) bool {
	index := newOptionIndex()
	for line := range strings.Lines(text) {
		tokens, _ := scan("", line)
		if len(tokens) > 0 && index.knows(tokens[0].text) {
			return true
		}
	}
	return false
}

type token struct {
	text   string
	line   int
	quoted bool
}

func (t token) is(brace string) bool { return !t.quoted && t.text == brace }

// isName reports whether a token has the shape of an option's name.
func (t token) isName() bool {
	const letters = "abcdefghijklmnopqrstuvwxyz"
	text := strings.ToLower(t.text)
	return !t.quoted && text != "" && strings.Contains(letters, text[:1]) && strings.Trim(text, letters+"0123456789_-") == ""
}

// closers maps each opening quote to its closing ones, including those that word processors and wikis insert.
var closers = map[rune]string{'"': `"`, '\'': `'`, '“': `”"`, '„': `“”`, '‘': `’`}

// isBlank includes the punctuation that olsrd's scanner passes over.
func isBlank(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(";,=\x1a", r) }

func scan(path, text string) (tokens []token, err error) {
	line := 0
	for rest := range strings.Lines(text + "\n") {
		line++
		for {
			rest = strings.TrimLeftFunc(rest, isBlank)
			if rest == "" || rest[0] == '#' {
				break
			}
			first, size := utf8.DecodeRuneInString(rest)
			if closer, quoted := closers[first]; quoted {
				rest = rest[size:]
				end := strings.IndexAny(rest, closer)
				if end < 0 {
					return tokens, fmt.Errorf("%s:%d: a quote is not closed", path, line)
				}
				_, size = utf8.DecodeRuneInString(rest[end:])
				tokens = append(tokens, token{rest[:end], line, true})
				rest = rest[end+size:]
				continue
			}
			end := strings.IndexFunc(rest, func(r rune) bool { return isBlank(r) || strings.ContainsRune(`{}#"`, r) })
			end = max(end, 1) // a brace
			tokens = append(tokens, token{rest[:end], line, false})
			rest = rest[end:]
		}
	}
	return tokens, nil
}

type parser struct {
	path   string
	index  optionIndex
	tokens []token
}

func parse(path, text string) ([]statement, error) {
	tokens, err := scan(path, text)
	if err != nil {
		return nil, err
	}
	p := parser{path, newOptionIndex(), tokens}
	var statements []statement
	for len(p.tokens) > 0 {
		s, err := p.statement(topLevel)
		if err != nil {
			return nil, err
		}
		statements = append(statements, s)
	}
	return statements, nil
}

func (p *parser) errorf(line int, format string, args ...any) error {
	return fmt.Errorf("%s:%d: %s", p.path, line, fmt.Sprintf(format, args...))
}

func (p *parser) take() token {
	t := p.tokens[0]
	p.tokens = p.tokens[1:]
	return t
}

func (p *parser) at(brace string) bool { return len(p.tokens) > 0 && p.tokens[0].is(brace) }

func (p *parser) statement(in scope) (statement, error) {
	head := p.take()
	if !head.isName() {
		return statement{}, p.errorf(head.line, "%.40q stands where the name of an option should", head.text)
	}
	s := statement{name: head.text, line: head.line}
	if o, known := p.index.find(head.text); known {
		s.name = o.name
		if o.scope != in {
			return s, p.errorf(s.line, "%s", misplaced(o, in))
		}
	}
	for last := head; p.continues(s, last, in); {
		last = p.take()
		s.args = append(s.args, last.text)
	}
	inner := blockScopes[s.name]
	switch {
	case inner != "" && !p.at("{"):
		return s, p.errorf(s.line, "%s needs a block in { and }", s.name)
	case inner != "":
		return p.block(s, inner)
	case p.at("{"):
		return s, p.errorf(s.line, "%.40s opens no block that olsrd knows", s.name)
	case len(s.args) == 0 && s.name != "SmartGatewayEgressInterfaces":
		return s, p.errorf(s.line, "%.40s needs a value", s.name)
	}
	return s, nil
}

func misplaced(o knownOption, in scope) string {
	if o.scope == topLevel {
		return fmt.Sprintf("%s cannot stand inside %s: is a } missing?", o.name, in)
	}
	return fmt.Sprintf("%s belongs inside %s", o.name, o.scope)
}

// continues reports whether the next token is another value of s. olsrd ignores
// line ends; here they only tell an unknown option from an unquoted value.
func (p *parser) continues(s statement, last token, in scope) bool {
	if len(p.tokens) == 0 || p.at("{") || p.at("}") {
		return false
	}
	next := p.tokens[0]
	if !next.isName() {
		return true
	}
	o, known := p.index.find(next.text)
	if next.line == last.line {
		return !known || o.scope != in || len(s.args) == 0
	}
	return p.index.knows(s.name) && !known && len(s.args) == 0
}

func (p *parser) block(s statement, in scope) (statement, error) {
	if named := s.name == "Interface" || s.name == "LoadPlugin"; named && len(s.args) == 0 {
		return s, p.errorf(s.line, "%s needs a name before its {", s.name)
	} else if !named && len(s.args) > 0 {
		return s, p.errorf(s.line, "%s takes nothing before its {", s.name)
	}
	opening := p.take()
	for !p.at("}") {
		if len(p.tokens) == 0 {
			return s, p.errorf(opening.line, "the { of %s is not closed", s.name)
		}
		inner, err := p.member(s, in)
		if err != nil {
			return s, err
		}
		s.body = append(s.body, inner)
	}
	p.take()
	return s, nil
}

// member reads a statement inside a block. A network in Hna4 or Hna6 has no option name, so it gets the block's.
func (p *parser) member(block statement, in scope) (statement, error) {
	if in != inNetworkSet || p.index.knows(p.tokens[0].text) {
		return p.statement(in)
	}
	s := statement{name: block.name, line: p.tokens[0].line}
	const longest = 3 // address, slash, length
	for len(networkWords(s)) < 2 && len(s.args) < longest && len(p.tokens) > 0 && !p.at("}") {
		s.args = append(s.args, p.take().text)
	}
	return s, nil
}
