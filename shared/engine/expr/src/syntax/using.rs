//! The column that `JOIN … USING (k)` merges. DataFusion takes one table's `k` for it, which is null where only the other
//! table has a row: for a bare name the left one's, and for `*` that of the table whose name sorts first. In a WHERE it
//! finds the name ambiguous. So we spell out what the column stands for.
//!
//! No table's columns are known yet. Where we cannot tell which table has `k`, a query that depends on it is refused.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, ExceptSelectItem, Expr, Ident, JoinConstraint, JoinOperator, OrderByKind, SelectItem,
    SelectItemQualifiedWildcardKind, TableFactor, TableWithJoins, VisitMut, VisitorMut, WildcardAdditionalOptions,
};

use super::call;
use crate::PlanError;

const UNCLEAR: PlanError = PlanError::Unsupported {
    what: "`*` or a bare name over this outer join by the names of its columns",
    instead: "put each column's table before it, and merge the keys with `coalesce`",
};

#[derive(Default)]
struct Scope {
    /// The name of each table in the FROM, if it has one.
    tables: Vec<Option<Ident>>,
    columns: Vec<Merged>,
    /// The merged columns that we cannot spell out. `None` stands for all, after a NATURAL join.
    unclear: Vec<Option<Ident>>,
    /// Whether DataFusion's own `*` would be wrong, and whether ours would.
    breaks_their_wildcard: bool,
    breaks_our_wildcard: bool,
}

struct Merged {
    name: Ident,
    /// The tables that are known to have the column.
    tables: Vec<Ident>,
    /// Those of them whose first value that is not null is the merged one.
    sources: Vec<Ident>,
    /// False if some further table has it too, and we cannot tell which.
    is_complete: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Inner,
    Left,
    Right,
    Full,
}

pub(super) fn merge(select: &mut ast::Select, order_by: Option<&mut ast::OrderBy>) -> Result<(), PlanError> {
    let mut scope = Scope::default();
    select.from.iter_mut().try_for_each(|from| scope.add(from))?;
    let (mut items, mut aliases) = (Vec::new(), Vec::new());
    for item in std::mem::take(&mut select.projection) {
        match item {
            SelectItem::Wildcard(options) => items.extend(scope.wildcard(options)?),
            other => items.push(other),
        }
    }
    for item in &mut items {
        if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = item
            && scope.find(name).is_some_and(Merged::is_computed)
        {
            *item = SelectItem::ExprWithAlias { expr: Expr::Identifier(name.clone()), alias: name.clone() };
        }
        if let SelectItem::ExprWithAlias { alias, .. } = item {
            aliases.push(alias.clone());
        }
    }
    select.projection = items;
    if scope.columns.is_empty() && scope.unclear.is_empty() {
        return Ok(());
    }
    scope.spell_out(select)?;
    // In ORDER BY, the name of a result comes before that of a column.
    let Some(ast::OrderBy { kind: OrderByKind::Expressions(keys), .. }) = order_by else { return Ok(()) };
    let is_result = |key: &Expr| matches!(key, Expr::Identifier(name) if aliases.iter().any(|it| is_same(it, name)));
    keys.iter_mut().filter(|key| !is_result(&key.expr)).try_for_each(|key| scope.spell_out(key))
}

impl Scope {
    fn add(&mut self, from: &mut TableWithJoins) -> Result<(), PlanError> {
        // Joins go from left to right anyway.
        while let TableFactor::NestedJoin { table_with_joins: first, alias: None } = &mut from.relation {
            let TableWithJoins { relation, joins } = TableWithJoins::clone(first);
            from.relation = relation;
            from.joins.splice(0..0, joins);
        }
        let first = self.tables.len();
        self.add_table(&mut from.relation);
        for join in &mut from.joins {
            let left = self.tables[first..].to_vec();
            self.add_table(&mut join.relation);
            if let Some((kind, constraint)) = parts(&mut join.join_operator) {
                self.add_join(&left, table_name(&join.relation), kind, constraint)?;
            }
        }
        Ok(())
    }

    fn add_table(&mut self, table: &mut TableFactor) {
        self.tables.push(table_name(table));
        let TableFactor::NestedJoin { table_with_joins: nested, .. } = table else { return };
        self.add_table(&mut nested.relation);
        for join in &mut nested.joins {
            self.add_table(&mut join.relation);
            if let Some((kind, constraint)) = parts(&mut join.join_operator) {
                self.give_up(kind, constraint, true);
            }
        }
    }

    /// Leaves a join to DataFusion, and notes what that rules out.
    fn give_up(&mut self, kind: Kind, constraint: &JoinConstraint, does_right_sort_first: bool) {
        let names = match constraint {
            JoinConstraint::Natural => vec![None],
            JoinConstraint::Using(names) => names.iter().map(|name| name.0.last()?.as_ident().cloned()).collect(),
            _ => return,
        };
        let keeps_right = matches!(kind, Kind::Right | Kind::Full);
        self.breaks_our_wildcard = true;
        self.breaks_their_wildcard |= keeps_right || (kind == Kind::Left && does_right_sort_first);
        if keeps_right {
            self.unclear.extend(names);
        }
    }

    fn add_join(
        &mut self,
        left: &[Option<Ident>],
        right: Option<Ident>,
        kind: Kind,
        constraint: &mut JoinConstraint,
    ) -> Result<(), PlanError> {
        let sort_key = |table: &Option<Ident>| table.as_ref().map(folded);
        let does_right_sort_first = left.iter().any(|table| sort_key(&right) < sort_key(table));
        let (JoinConstraint::Using(names), Some(right)) = (&*constraint, right) else {
            self.give_up(kind, constraint, does_right_sort_first);
            return Ok(());
        };
        let names: Vec<_> = names.iter().filter_map(|name| name.0.last()?.as_ident().cloned()).collect();
        // In a chain, DataFusion would compare with the first table's column, and not with the merged one.
        let is_chained = names.iter().any(|name| self.find(name).is_some_and(|it| it.sources != it.tables[..1]));
        let conditions: Vec<_> = names.into_iter().map(|name| self.add_column(name, left, &right, kind)).collect();
        self.breaks_their_wildcard |=
            matches!(kind, Kind::Right | Kind::Full) || (kind == Kind::Left && does_right_sort_first);
        if is_chained {
            let and = |left: Expr, right: Expr| Expr::BinaryOp {
                left: left.into(),
                op: BinaryOperator::And,
                right: right.into(),
            };
            let conditions = conditions.into_iter().collect::<Option<Vec<_>>>();
            *constraint = JoinConstraint::On(conditions.and_then(|all| all.into_iter().reduce(and)).ok_or(UNCLEAR)?);
        }
        Ok(())
    }

    /// Returns the condition of the join on that column, if it can be spelled out.
    fn add_column(&mut self, name: Ident, left: &[Option<Ident>], right: &Ident, kind: Kind) -> Option<Expr> {
        if let ([Some(only)], None) = (left, self.find(&name)) {
            let tables = vec![only.clone()];
            self.columns.push(Merged { name: name.clone(), sources: tables.clone(), tables, is_complete: true });
        }
        if let Some(column) = self.columns.iter_mut().find(|it| is_same(&it.name, &name) && !it.sources.is_empty()) {
            self.breaks_our_wildcard |= !column.is_complete && matches!(kind, Kind::Right | Kind::Full);
            return Some(column.join(right.clone(), kind));
        }
        let sources = if matches!(kind, Kind::Inner | Kind::Right) { vec![right.clone()] } else { Vec::new() };
        self.breaks_our_wildcard |= matches!(kind, Kind::Right | Kind::Full);
        if kind == Kind::Full {
            self.unclear.push(Some(name.clone()));
        }
        self.columns.push(Merged { name, tables: vec![right.clone()], sources, is_complete: false });
        None
    }

    fn find(&self, name: &Ident) -> Option<&Merged> {
        self.columns.iter().find(|column| is_same(&column.name, name) && !column.sources.is_empty())
    }

    /// The merged columns, and then the other columns of each table.
    fn wildcard(&self, options: WildcardAdditionalOptions) -> Result<Vec<SelectItem>, PlanError> {
        let can_expand = !self.columns.is_empty() && !self.breaks_our_wildcard && options.to_string().is_empty();
        let Some(tables) = self.tables.iter().cloned().collect::<Option<Vec<_>>>().filter(|_| can_expand) else {
            return if self.breaks_their_wildcard { Err(UNCLEAR) } else { Ok(vec![SelectItem::Wildcard(options)]) };
        };
        let complete = self.columns.iter().filter(|column| column.is_complete);
        let mut items: Vec<_> = complete.map(|it| SelectItem::UnnamedExpr(Expr::Identifier(it.name.clone()))).collect();
        for table in tables {
            let mut merged = self.columns.iter().filter(|it| it.tables.contains(&table)).map(|it| it.name.clone());
            let first = merged.next();
            let opt_except =
                first.map(|first_element| ExceptSelectItem { first_element, additional_elements: merged.collect() });
            let table = SelectItemQualifiedWildcardKind::ObjectName(vec![table].into());
            items.push(SelectItem::QualifiedWildcard(
                table,
                WildcardAdditionalOptions { opt_except, ..Default::default() },
            ));
        }
        Ok(items)
    }

    fn spell_out(&self, tree: &mut impl VisitMut) -> Result<(), PlanError> {
        tree.visit(&mut Speller { scope: self, depth: 0 }).break_value().map_or(Ok(()), Err)
    }
}

impl Merged {
    fn is_computed(&self) -> bool {
        self.sources.len() > 1
    }

    fn in_table(&self, table: &Ident) -> Expr {
        Expr::CompoundIdentifier(vec![table.clone(), self.name.clone()])
    }

    fn value(&self) -> Expr {
        match self.sources.as_slice() {
            [only] => self.in_table(only),
            several => call("coalesce", several.iter().map(|table| self.in_table(table)).collect()),
        }
    }

    /// Returns the condition of the join.
    fn join(&mut self, table: Ident, kind: Kind) -> Expr {
        let equal =
            Expr::BinaryOp { left: self.value().into(), op: BinaryOperator::Eq, right: self.in_table(&table).into() };
        match kind {
            Kind::Inner | Kind::Left => {}
            Kind::Right => self.sources = vec![table.clone()],
            Kind::Full => self.sources.push(table.clone()),
        }
        self.tables.push(table);
        equal
    }
}

fn parts(operator: &mut JoinOperator) -> Option<(Kind, &mut JoinConstraint)> {
    Some(match operator {
        JoinOperator::Join(constraint) | JoinOperator::Inner(constraint) => (Kind::Inner, constraint),
        JoinOperator::Left(constraint) | JoinOperator::LeftOuter(constraint) => (Kind::Left, constraint),
        JoinOperator::Right(constraint) | JoinOperator::RightOuter(constraint) => (Kind::Right, constraint),
        JoinOperator::FullOuter(constraint) => (Kind::Full, constraint),
        _ => return None,
    })
}

fn table_name(table: &TableFactor) -> Option<Ident> {
    match table {
        TableFactor::Table { alias: Some(alias), .. } | TableFactor::Derived { alias: Some(alias), .. } => {
            Some(alias.name.clone())
        }
        TableFactor::Table { name, .. } => name.0.last()?.as_ident().cloned(),
        _ => None,
    }
}

fn folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_lowercase() }
}

fn is_same(one: &Ident, other: &Ident) -> bool {
    folded(one) == folded(other)
}

/// Replaces bare names. A subquery is left alone, since it may have such a column of its own.
struct Speller<'a> {
    scope: &'a Scope,
    depth: usize,
}

impl VisitorMut for Speller<'_> {
    type Break = PlanError;

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<PlanError> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<PlanError> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<PlanError> {
        let (Expr::Identifier(name), 0) = (&*expr, self.depth) else { return ControlFlow::Continue(()) };
        if self.scope.unclear.iter().any(|unclear| unclear.as_ref().is_none_or(|it| is_same(it, name))) {
            return ControlFlow::Break(UNCLEAR);
        }
        if let Some(column) = self.scope.find(name) {
            *expr = column.value();
        }
        ControlFlow::Continue(())
    }
}
