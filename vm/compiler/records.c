/* define-record-type. The type is made at compile time, so that a check of it is one comparison. */
#include "compiler/syntax.h"

typedef struct RecordType {
    uint32_t tag;
    Value fields;
} RecordType;

static Node *add_parameter(Compiler *c, Node *procedure, const char *name) {
    return make_reference(c, APPEND(&c->arena, procedure->lambda->parameters, make_variable(c, name)));
}

/* Declares a procedure whose body is one instruction, and returns it without parameters or operands. */
static Node *declare_procedure(Compiler *c, Body *body, Value name, Op op, const RecordType *type) {
    if (!is_identifier(name))
        bad_syntax(c, name, "expected an identifier, but got");
    Node *procedure = make_lambda(c, name_of(name));
    Node *operation = procedure->lambda->body = make_node(c, NODE_OPERATION, NULL, NULL);
    operation->op = op;
    operation->k = (void *)(uintptr_t)type->tag;
    operation->who = name_of(name);
    declare(c, body, name, NULL, procedure);
    return procedure;
}

static Node *declare_on_record(Compiler *c, Body *body, Value name, Op op, const RecordType *type) {
    Node *procedure = declare_procedure(c, body, name, op, type), *operation = procedure->lambda->body;
    add_child(c, operation, add_parameter(c, procedure, "record"));
    if (op == OP_SET_FIELD)
        add_child(c, operation, add_parameter(c, procedure, "value"));
    return operation;
}

static Value field_name(Value field) {
    return is_pair(field) ? car(field) : field;
}

/* A bare name is a constructor of every field. */
static void declare_constructor(Compiler *c, Body *body, Value spec, const RecordType *type) {
    Node *procedure = declare_procedure(c, body, field_name(spec), OP_RECORD, type),
         *operation = procedure->lambda->body;
    for (Value fields = type->fields; fields != NIL; fields = cdr(fields))
        add_child(c, operation, make_constant(c, FALSE));
    Value given = is_pair(spec) ? cdr(spec) : type->fields;
    for (check_form(c, given, 0, MANY); given != NIL; given = cdr(given)) {
        Value name = field_name(car(given)), fields = type->fields;
        int index = 0;
        for (; fields != NIL && field_name(car(fields)) != name; fields = cdr(fields))
            index++;
        if (fields == NIL || !is_identifier(name))
            bad_syntax(c, name, "the constructor names no such field:");
        operation->children.items[index] = add_parameter(c, procedure, name_of(name));
    }
}

void declare_record_type(Compiler *c, Value form, Body *body) {
    Vm *vm = c->t->vm;
    check_form(c, form, 4, FRAME_LIMIT);
    Value name = field_name(element(form, 1));
    if (!is_identifier(name))
        bad_syntax(c, form, "malformed record type:");
    RecordType type = {KIND_RECORD | (uint32_t)vm->record_names.count << 8, cdr(cdr(cdr(cdr(form))))};
    APPEND(&vm->code, vm->record_names, name_of(name));
    if (name != field_name(element(form, 2)) && body->scope != &c->library)
        declare(c, body, name, NULL, make_constant(c, symbol_of(name)));
    if (element(form, 2) != FALSE)
        declare_constructor(c, body, element(form, 2), &type);
    if (element(form, 3) != FALSE)
        declare_on_record(c, body, element(form, 3), OP_HAS_TAG, &type);
    int index = 0;
    for (Value fields = type.fields; fields != NIL; fields = cdr(fields), index++) {
        Value field = car(fields);
        if (is_identifier(field))
            continue;
        check_form(c, field, 1, 3);
        int64_t length = list_length(field);
        for (int i = 1; i < length; i++) {
            Node *operation =
                declare_on_record(c, body, element(field, i), i == 1 ? OP_FIELD : OP_SET_FIELD, &type);
            operation->index = index;
            operation->read_only = length == 2;
        }
    }
}
