package release

import (
	"fmt"
	"go/constant"
	"go/format"
	"go/types"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// ownPackage qualifies the package's own types at first, so that the unexported ones that the API uses can be found.
const ownPackage = "\x00"

var ownType = regexp.MustCompile(ownPackage + `\.(\w+)`)

// declarations returns a package's API as Go source, without function bodies.
func declarations(pkg *types.Package) ([]byte, error) {
	imports := map[string]bool{}
	qualify := func(other *types.Package) string {
		if other == pkg {
			return ownPackage
		}
		imports[other.Path()] = true
		return other.Name()
	}
	declared := map[string]string{}
	var add func(name string)
	add = func(name string) {
		if declared[name] != "" {
			return
		}
		declared[name] = declare(pkg.Scope().Lookup(name), qualify)
		for _, used := range ownType.FindAllStringSubmatch(declared[name], -1) {
			add(used[1])
		}
	}
	for _, name := range pkg.Scope().Names() {
		if pkg.Scope().Lookup(name).Exported() {
			add(name)
		}
	}

	source := fmt.Appendf(nil, "package %s\n", pkg.Name())
	for _, path := range slices.Sorted(maps.Keys(imports)) {
		source = fmt.Appendf(source, "import %q\n", path)
	}
	for _, name := range slices.Sorted(maps.Keys(declared)) {
		source = fmt.Appendln(source, ownType.ReplaceAllString(declared[name], "$1"))
	}
	return format.Source(source)
}

func declare(object types.Object, qualify types.Qualifier) string {
	name, typeName := object.Name(), types.TypeString(object.Type(), qualify)
	switch object := object.(type) {
	case *types.Const:
		value := object.Val().ExactString()
		if object.Val().Kind() == constant.Float { // it is written as a fraction of integers
			numerator, denominator, _ := strings.Cut(value, "/")
			value = strings.TrimSuffix(numerator+".0/"+denominator, "/")
		}
		if strings.HasPrefix(typeName, "untyped") {
			typeName = ""
		}
		return fmt.Sprintf("const %s %s = %s", name, typeName, value)
	case *types.Var:
		return fmt.Sprintf("var %s %s", name, typeName)
	case *types.Func:
		return "func " + name + strings.TrimPrefix(typeName, "func")
	}
	if alias, ok := object.Type().(*types.Alias); ok {
		return fmt.Sprintf("\ntype %s = %s\n", typeName, types.TypeString(alias.Rhs(), qualify)) + aliasedFields(alias, qualify)
	}
	named := object.Type().(*types.Named)
	text := fmt.Sprintf("\ntype %s %s\n", typeName, underlying(named, qualify))
	methods := slices.SortedFunc(named.Methods(), func(a, b *types.Func) int { return strings.Compare(a.Name(), b.Name()) })
	for _, method := range methods {
		if method.Exported() || sealsAnInterface(method) {
			receiver := types.TypeString(method.Signature().Recv().Type(), qualify)
			signature := strings.TrimPrefix(types.TypeString(method.Type(), qualify), "func")
			text += fmt.Sprintf("func (%s) %s%s\n", receiver, method.Name(), signature)
		}
	}
	return text
}

// aliasedFields uses each field of a struct from another package, which may be internal and so have no record of its own.
func aliasedFields(alias *types.Alias, qualify types.Qualifier) (text string) {
	fields, ok := alias.Underlying().(*types.Struct)
	if !ok {
		return ""
	}
	for field := range fields.Fields() {
		if field.Exported() {
			text += fmt.Sprintf("var _ *%s = &new(%s).%s\n", types.TypeString(field.Type(), qualify), alias.Obj().Name(), field.Name())
		}
	}
	if types.Comparable(alias) {
		text += fmt.Sprintf("var _ map[%s]bool // comparable\n", alias.Obj().Name())
	}
	return text
}

// sealsAnInterface reports whether an exported interface has this unexported method. Which types implement it is part of the API.
func sealsAnInterface(method *types.Func) bool {
	scope := method.Pkg().Scope()
	return slices.ContainsFunc(scope.Names(), func(name string) bool {
		object := scope.Lookup(name)
		found, _, _ := types.LookupFieldOrMethod(object.Type(), false, method.Pkg(), method.Name())
		return object.Exported() && types.IsInterface(object.Type()) && found != nil
	})
}

// underlying leaves out a struct's private fields. If they make it incomparable, one blank field does so in their place.
func underlying(named *types.Named, qualify types.Qualifier) string {
	fields, ok := named.Underlying().(*types.Struct)
	if !ok {
		return types.TypeString(named.Underlying(), qualify)
	}
	var text, blank string
	for i := range fields.NumFields() {
		field := fields.Field(i)
		switch {
		case field.Embedded():
			text += "\n" + types.TypeString(field.Type(), qualify)
		case field.Exported():
			text += "\n" + field.Name() + " " + types.TypeString(field.Type(), qualify)
		default:
			if !types.Comparable(field.Type()) {
				blank = "\n_ func() // not comparable"
			}
			continue
		}
		if fields.Tag(i) != "" {
			text += fmt.Sprintf(" %#q", fields.Tag(i))
		}
	}
	return "struct {" + text + blank + "\n}"
}
